"""The Riccati solver: scaling, and the call of its C."""

import ctypes
import functools
import importlib.resources
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from dcvframe import (
    Array,
    DCVError,
    Guess,
    OCPSolver,
    Plant,
    Scenario,
    Solution,
    SolveStatus,
    Trajectory,
    count_work,
    scales,
    shared_library,
)

from ..time_grid import TimeGrid, solve_on_sampling_instants
from .pieces import Piece, pieces

_FILES = ("algebra", "interval", "bounded", "sweeps", "iterations")
_FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
_ACCURACY = 2e-6  # the estimate of an interval's error, which is several times the true one
_LEAST_COST = 1e-6  # of the typical one
_IMPATIENCE = 2
_INFEASIBLE = 1
_REASONS = (
    "",
    "the constraints stay broken however they are penalised",
    "the equations have no value near the guess",
    "the Riccati solver found no step that helps",
    "the Riccati solver used all of its iterations",
    "the Riccati solver has too little memory",
)
_COUNTS = (
    "n n_u n_d held steps discrete quadratic rounded "
    "rows_at_the_end equalities close optional iterations"
)
_ARRAYS = "low high d z costs counts"


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, Piece) for name in ("rates", "instant", "end")),
        ("blas", ctypes.c_void_p),
        *((name, ctypes.c_longlong) for name in _COUNTS.split()),
        *((name, ctypes.c_double) for name in ("tolerance", "accuracy", "cost_size")),
        *((name, ctypes.c_void_p) for name in _ARRAYS.split()),
    )


@dataclass(frozen=True, kw_only=True)
class Riccati(OCPSolver):
    """Differential dynamic programming on compiled steps, with a penalty and a barrier."""

    tolerance: Annotated[float, Field(gt=0, lt=1), "On the scaled constraints and the cost's share"]
    max_iterations: Annotated[PositiveInt, "For one solve"]

    def check(self, plant: Plant) -> None:
        if reason := obstacle(plant):
            raise DCVError(
                f"The Riccati solver cannot take this plant: {reason}. Use ocp_solver=auto."
            )

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        if reason := obstacle(plant):
            return Solution(SolveStatus.FAILED, message=reason)
        solve = functools.partial(self._solve_on_grid, plant, scenario)
        return solve_on_sampling_instants(plant, scenario, guess, solve)

    def _solve_on_grid(
        self, plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Guess
    ) -> Solution:
        own, sizes, steps = pieces(plant), scales(plant), len(grid.fixed)
        arrays = _start(plant, scenario, grid, guess.trajectory)
        arrays = {name: np.ascontiguousarray(each, float) for name, each in arrays.items()}
        problem = _Problem(
            **own.compiled,
            **{name: each.ctypes.data for name, each in arrays.items()},
            blas=_matrix_product(),
            n=own.n,
            n_u=own.n_u,
            n_d=own.n_d,
            held=plant.held + own.free,
            steps=steps,
            discrete=plant.discrete,
            quadratic=own.quadratic,
            rounded=own.rounded,
            rows_at_the_end=own.rows_at_the_end,
            equalities=own.equalities,
            close=guess.close,
            optional=guess.optional,
            iterations=self.max_iterations // (_IMPATIENCE if guess.optional else 1) or 1,
            tolerance=self.tolerance,
            accuracy=_ACCURACY / float(guess.substeps.max()) ** 2,
            cost_size=_LEAST_COST,
        )
        x0 = np.append(scenario.x0 / sizes.x, [1.0] * own.free)
        code = _library().riccati_solve(ctypes.byref(problem), ctypes.c_void_p(x0.ctypes.data))
        count_work(float(arrays["counts"] * [1, 1, 1, steps] @ own.seconds))
        if code:
            status = SolveStatus.INFEASIBLE if code == _INFEASIBLE else SolveStatus.FAILED
            return Solution(status, message=_REASONS[code])
        x, u = np.split(arrays["z"], [own.n], axis=1)
        t = grid.instants(u[0, -1] * grid.unit) * plant.horizon.dt
        costs = np.add.reduceat(arrays["costs"], np.arange(steps)) * sizes.cost
        inputs = (own.low + own.span * u[:-1, : len(own.span)]).clip(*plant.input_bounds)
        states = np.vstack([scenario.x0, x[1:, : len(sizes.x)] * sizes.x])
        return Solution(SolveStatus.SOLVED, Trajectory(t, states, inputs, costs))


def _start(plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Trajectory) -> dict[str, Array]:
    """The arrays of a `_Problem`, scaled."""
    own, sizes, steps = pieces(plant), scales(plant), len(grid.fixed)
    t = grid.instants(grid.stretch) * plant.horizon.dt
    low, high = (plant.input_bounds - own.low) / own.span
    u = (guess.inputs_at(t + np.diff(t, append=t[-1]) / 2) - own.low) / own.span
    d = grid.padded(scenario, grid.elements)[2][grid.first_elements]
    stretch = np.full((steps + 1, own.free), grid.stretch / grid.unit)
    if own.free:
        d = np.column_stack([grid.fixed, grid.shares * grid.unit, np.arange(steps) == 0, d])
    return {
        "low": np.append(low, [0] * own.free),
        "high": np.append(high, [grid.max_stretch / grid.unit] * own.free),
        "d": np.pad(d[np.arange(-1, steps + 1).clip(0, steps - 1)], [(0, 0), (0, own.rounded)]),
        "z": np.hstack([guess.states_at(t) / sizes.x, stretch, u.clip(low, high), stretch]),
        "costs": np.full(steps + 1, guess.size / sizes.cost / steps or 1.0),
        "counts": np.zeros(len(own.seconds)),
    }


@functools.lru_cache(maxsize=16)
def obstacle(plant: Plant) -> str:
    """Why the solver cannot take the plant on this machine; empty if it can."""
    try:
        if not pieces(plant).obstacle:
            _ = _library(), pieces(plant).compiled
    except (DCVError, OSError) as error:
        return f"it needs compiling ({error})"
    return pieces(plant).obstacle


@functools.cache
def _library() -> ctypes.CDLL:
    folder = importlib.resources.files(__package__) / "c"
    source = "\n".join((folder / f"{name}.c").read_text("utf-8") for name in _FILES)
    return ctypes.CDLL(str(shared_library(source, _FLAGS, native=True)))


@functools.cache
def _matrix_product() -> int:
    """The address of BLAS's dgemm, which SciPy offers to compiled code in a capsule."""
    from scipy.linalg import cython_blas

    capsule, kinds = cython_blas.__pyx_capi__["dgemm"], (ctypes.py_object, ctypes.c_char_p)
    api = ctypes.pythonapi
    name: Any = ctypes.PYFUNCTYPE(ctypes.c_char_p, kinds[0])(("PyCapsule_GetName", api))
    pointer: Any = ctypes.PYFUNCTYPE(ctypes.c_void_p, *kinds)(("PyCapsule_GetPointer", api))
    return int(pointer(capsule, name(capsule)))
