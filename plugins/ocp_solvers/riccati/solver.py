"""The Riccati solver: scaling, and the call of its C."""

import ctypes
import functools
import importlib.resources
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from dcvframe import (
    DCVError,
    Guess,
    OCPSolver,
    Plant,
    Scenario,
    Solution,
    SolveStatus,
    Trajectory,
    scales,
    shared_library,
)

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
    "n n_u n_d held steps discrete quadratic smooth "
    "rows_at_the_end equalities close optional iterations"
)
_ARRAYS = "low high d z costs"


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
    """Differential dynamic programming on compiled steps, with an augmented Lagrangian."""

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
        own, sizes, dt, steps = pieces(plant), scales(plant), plant.horizon.dt, scenario.steps
        n, n_u, t = len(plant.states), len(plant.inputs), dt * np.arange(steps + 1.0)
        low, high = (plant.input_bounds - own.low) / own.span
        u = (guess.trajectory.inputs_at(t + dt / 2) - own.low) / own.span
        arrays = {
            "low": low,
            "high": high,
            "d": scenario.d[np.arange(-1, steps + 1).clip(0, steps - 1)],
            "z": np.hstack([guess.trajectory.states_at(t) / sizes.x, u.clip(low, high)]),
            "costs": np.full(steps + 1, guess.trajectory.size / sizes.cost / steps or 1.0),
        }
        arrays = {name: np.ascontiguousarray(each, float) for name, each in arrays.items()}
        problem = _Problem(
            **own.compiled,
            **{name: each.ctypes.data for name, each in arrays.items()},
            blas=_matrix_product(),
            n=n,
            n_u=n_u,
            n_d=len(plant.disturbances),
            held=plant.held,
            steps=steps,
            discrete=plant.discrete,
            quadratic=own.quadratic,
            smooth=own.smooth,
            rows_at_the_end=own.rows_at_the_end,
            equalities=own.equalities,
            close=guess.close,
            optional=guess.optional,
            iterations=self.max_iterations // (_IMPATIENCE if guess.optional else 1) or 1,
            tolerance=self.tolerance,
            accuracy=_ACCURACY / float(guess.substeps.max()) ** 2,
            cost_size=_LEAST_COST,
        )
        x0 = scenario.x0 / sizes.x
        code = _library().riccati_solve(ctypes.byref(problem), ctypes.c_void_p(x0.ctypes.data))
        if code:
            status = SolveStatus.INFEASIBLE if code == _INFEASIBLE else SolveStatus.FAILED
            return Solution(status, message=_REASONS[code])
        x, u = np.split(arrays["z"], [n], axis=1)
        costs = np.add.reduceat(arrays["costs"], np.arange(steps)) * sizes.cost
        inputs = (own.low + own.span * u[:-1]).clip(*plant.input_bounds)
        states = np.vstack([scenario.x0, x[1:] * sizes.x])
        return Solution(SolveStatus.SOLVED, Trajectory(t, states, inputs, costs))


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
