"""acados: sequential quadratic programming on compiled multiple shooting."""

import atexit
import contextlib
import ctypes
import dataclasses
import functools
import hashlib
import inspect
import io
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Annotated, Any
from urllib.error import URLError

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from dcvframe import (
    DCVError,
    Guess,
    OCPSolver,
    Plant,
    Scenario,
    Solution,
    SolveStatus,
    cache_folder,
)

from . import shooting
from .acados_install import acados_template, installation
from .shooting import Shooting
from .time_grid import TimeGrid, program_size, solve_on_sampling_instants

_VIOLATED = 1e-5
_OUT_OF_ITERATIONS = 2
_BLOCK = 10  # iterations between two looks at the progress
_STALLED = 0.02  # of the violation


@dataclass(frozen=True, kw_only=True)
class Acados(OCPSolver):
    """Sequential quadratic programming with soft constraints."""

    degree: Annotated[int, Field(ge=1, le=9), "Stages of the Radau integrator"]
    tolerance: Annotated[float, Field(gt=0, lt=1), "On the scaled optimality conditions"]
    max_iterations: Annotated[PositiveInt, "For one solve"]
    penalty: Annotated[PositiveFloat, "On a constraint violation, in costs of one step"]

    def __post_init__(self) -> None:
        self.require()  # so that a missing acados stops the run before any solving

    @staticmethod
    def require() -> None:
        acados_template()

    def check(self, plant: Plant) -> None:
        if plant.sampled:
            raise DCVError(
                "acados takes no ODE with limits or costs on moves, dead time, feedthrough or a "
                "step_cost. Use ocp_solver=auto, or give the plant by `next_state`."
            )

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        self.check(plant)
        solve = functools.partial(self._solve_on_grid, plant, scenario)
        return solve_on_sampling_instants(plant, scenario, guess, solve)

    def _solve_on_grid(
        self, plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Guess
    ) -> Solution:
        """Projecting the Hessian is robust, but crawls on a singular arc. Convexifying does not."""
        solution = self._attempt(plant, scenario, grid, guess, "PROJECT")
        if solution.status is SolveStatus.FAILED and not guess.optional:
            return self._attempt(plant, scenario, grid, guess, "CONVEXIFY")
        return solution

    def _attempt(
        self, plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Guess, method: str
    ) -> Solution:
        # acados takes the substeps itself, the same number in every interval.
        substeps = int(grid.substeps.max())
        grid = dataclasses.replace(grid, substeps=np.ones_like(grid.substeps))
        program, acados = _build(self, plant, program_size(plant, grid.elements), substeps, method)
        start = program.start(scenario, grid, guess.trajectory)
        acados.reset()  # a NaN would stay in its memory
        for name, rows in start.items():
            for node, row in enumerate(rows):
                acados.set(node, name, row)
        for name, bound in program.first_bounds(start["x"][0], grid).items():
            acados.set(0, name, bound)
        # With a free end it may be slow and still arrive, so there a stall proves nothing.
        status, stuck = self._iterate(acados, program.size, patient=plant.horizon.kind == "free")
        if stuck:
            return Solution(SolveStatus.INFEASIBLE, message="a soft constraint stays violated")
        z, v = (np.array([acados.get(k, name) for k in range(len(start[name]))]) for name in "xu")
        if status or not np.isfinite(z).all():
            return Solution(SolveStatus.FAILED, message=f"acados ended with status {status}")
        return Solution(SolveStatus.SOLVED, program.trajectory(scenario, grid, z, v))

    def _iterate(self, acados: Any, size: int, *, patient: bool) -> tuple[int, bool]:
        """The last status, and whether the iterates have settled outside the constraints.

        Far from feasible acados cycles, so it runs in short blocks. Each also starts the line
        search's weights afresh, which otherwise only grow and shorten the steps.
        """
        before = np.inf
        for _ in range(max(1, self.max_iterations // _BLOCK)):
            with _silence():
                status = acados.solve()
            slacks = [acados.get(node, name) for node in range(size + 1) for name in ("sl", "su")]
            violation = np.concatenate(slacks).max(initial=0)
            if status != _OUT_OF_ITERATIONS:
                return status, not status and violation > _VIOLATED
            stalled = abs(before - violation) < _STALLED * violation
            if not patient and violation > _VIOLATED and stalled:
                return status, True
            before = violation
        return status, not patient and violation > _VIOLATED


@functools.lru_cache(maxsize=32)
def _build(
    solver: Acados, plant: Plant, size: int, substeps: int, method: str
) -> tuple[Shooting, Any]:
    """One folder and one name for each problem, since acados reuses a library by its name."""
    module, program = acados_template(), Shooting(plant, size)
    sources = [Path(file).read_text("utf-8") for file in (__file__, shooting.__file__)]
    versions = installation(module), ca.__version__, sources
    content = plant.fingerprint, size, substeps, method, solver, versions
    name = "ocp_" + hashlib.sha256(repr(content).encode()).hexdigest()[:24]

    def generate(folder: Path) -> None:
        with contextlib.chdir(folder):  # acados changes the folder, and may fail to change back
            _call(module.AcadosOcpSolver.generate, ocp, json_file=json_file)
        # acados's own build would ignore a failure.
        command = ["make", "ocp_shared_lib"]
        done = subprocess.run(
            command, cwd=folder, capture_output=True, errors="replace", check=False
        )
        if done.returncode:
            raise DCVError(f"acados's C code did not compile:\n{done.stderr[-800:]}")

    with _silence():
        ocp = module.AcadosOcp()
        program.describe(ocp, solver.penalty)
        ocp.model.name = name
        _set_options(ocp, solver, size, substeps, discrete=plant.discrete)
        ocp.solver_options.regularize_method = method
        ocp.solver_options.hpipm_mode = "SPEED" if method == "PROJECT" else "BALANCE"
        paths = getattr(ocp, "code_gen_options", ocp)
        paths.code_export_directory = str(cache_folder(f"acados/{name}"))
        json_file = paths.json_file = str(cache_folder(f"acados/{name}") / "ocp.json")
        built = {"generate": False, "build": False, "check_reuse_possible": False}
        load = functools.partial(_call, module.AcadosOcpSolver, ocp, json_file=json_file, **built)
        return program, _loaded(f"acados/{name}", generate, load)


def _loaded(folder: str, generate: Callable[[Path], None], load: Callable[[], Any]) -> Any:
    """A library that does not load is built once more."""
    try:
        place = cache_folder(folder, generate)
        try:
            return load()
        except OSError:
            shutil.rmtree(place)
            cache_folder(folder, generate)
            return load()
    except (EOFError, SystemExit, URLError, HTTPException, ConnectionError, TimeoutError) as error:
        asks = isinstance(error, EOFError | SystemExit)
        cause = "asks whether to download it" if asks else f"could not download it ({error})"
        raise DCVError(
            f"acados has no t_renderer, and {cause}. Get the program from acados's project "
            "tera_renderer, and point TERA_PATH at it."
        ) from error
    except OSError as error:
        raise DCVError(
            f"Cannot build the acados solver ({error}). It needs make, a C compiler and room "
            "in the cache; ocp_solver=fatrop needs none of them."
        ) from error


def _call(function: Any, ocp: Any, **options: Any) -> Any:
    """With the options that this version of acados has; 0.6 reads the JSON's name from `ocp`."""
    known = inspect.signature(function).parameters
    return function(ocp, **{name: value for name, value in options.items() if name in known})


atexit.register(_build.cache_clear)  # later, a solver's destructor would find ctypes gone


def _set_options(ocp: Any, solver: Acados, size: int, substeps: int, *, discrete: bool) -> None:
    options = ocp.solver_options
    if hasattr(options, "N_horizon"):
        options.N_horizon = size
    else:
        ocp.dims.N = size
    options.tf = float(size)
    options.integrator_type = "DISCRETE" if discrete else "IRK"
    options.collocation_type = "GAUSS_RADAU_IIA"
    options.sim_method_num_stages, options.sim_method_num_steps = solver.degree, substeps
    options.sim_method_newton_iter = 4
    options.nlp_solver_type, options.hessian_approx = "SQP", "EXACT"
    options.nlp_solver_max_iter, options.tol = min(_BLOCK, solver.max_iterations), solver.tolerance
    options.qp_solver_iter_max = 100
    options.globalization = "MERIT_BACKTRACKING"
    options.ext_fun_compile_flags = "-O1"


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """acados prints from Python and from C, and a question of its own would go unseen."""
    flush = ctypes.CDLL(None).fflush
    flush(None)
    original, keyboard, sys.stdin = os.dup(1), sys.stdin, io.StringIO()
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(io.StringIO()):
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            flush(None)
            os.dup2(original, 1)
            os.close(original)
            sys.stdin = keyboard
