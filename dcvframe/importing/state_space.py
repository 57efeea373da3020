"""A linear model's matrices as the arguments of a plant."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant import checks
from ..plant.symbols import Expression, Symbols
from ..plant.variables import Algebraic, Disturbance, Horizon, Input, Measurement, State


def linear_model(
    system: Any,
    states: Sequence[State],
    inputs: Sequence[Input],
    disturbances: Sequence[Disturbance],
    horizon: Horizon,
    output: str,
) -> dict[str, Any]:
    """The equations, the outputs as algebraic states, and the default measurements."""
    states = checks.declared_states(states)
    checks.check_declarations(states, inputs, disturbances, ())
    checks.check_horizon(horizon, has_stop=getattr(horizon, "kind", "") == "free", discrete=False)
    given, dt = _parts(system)
    groups: list[Sequence[Any]] = [states, [*inputs, *disturbances]]
    n_x, n_u = (sum(v.size or 1 for v in each) for each in groups)
    matrices = _checked(given, n_x, n_u)
    if dt and dt is not True and not math.isclose(dt, horizon.dt):
        raise DCVError(f"the system has dt={dt:g} and the horizon dt={horizon.dt:g}; use one.")
    a, b, c, d = (ca.sparsify(ca.DM(each)) for each in matrices)

    def product(v: Symbols, of_states: ca.DM, of_inputs: ca.DM) -> Expression:
        x, u = (ca.vertcat(*(v[each.name] for each in group)) for group in groups)
        return of_states @ x + of_inputs @ u

    told = [Measurement(each.name, size=each.size) for each in disturbances if each.measured]
    return {
        "next_state" if dt else "ode": lambda v: product(v, a, b),
        "algebraics": [Algebraic(output, size=c.shape[0] if c.shape[0] > 1 else None)],
        "residuals": lambda v: v[output] - product(v, c, d),
        "measurements": [Measurement(output), *told],
    }


def _parts(system: Any) -> tuple[Sequence[Any], Any]:
    """A, B, C and D; and the sampling time, which is true for a discrete system."""
    system = system.to_ss() if hasattr(system, "to_ss") else system
    if all(hasattr(system, name) for name in "ABCD"):
        return [getattr(system, name) for name in "ABCD"], getattr(system, "dt", None)
    if isinstance(system, tuple | list) and len(system) in (4, 5):
        return system[:4], system[4] if len(system) == 5 else None
    raise DCVError(
        f"a {type(system).__name__} is no state-space system; give (A, B, C, D), (A, B, C, D, dt), "
        "or one from scipy.signal.StateSpace or control.ss."
    )


def _checked(given: Sequence[Any], n_x: int, n_u: int) -> list[Array]:
    """A flat B is a column and a flat C a row, and D may be just 0."""
    try:
        a, b, c, d = (np.array(m.toarray() if hasattr(m, "toarray") else m, float) for m in given)
    except (TypeError, ValueError) as error:
        raise DCVError("A, B, C and D must be arrays of real numbers.") from error
    a, b, c = np.atleast_2d(a), b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
    if not d.any():
        d = np.zeros((len(c), n_u))
    elif d.size == len(c) * n_u:
        d = d.reshape(len(c), n_u)
    shapes = (n_x, n_x), (n_x, n_u), (len(c), n_x), (len(c), n_u)
    for name, matrix, shape in zip("ABCD", (a, b, c, d), shapes, strict=True):
        if matrix.shape != shape:
            raise DCVError(
                f"{name} has the shape {matrix.shape}, but {n_x} states and {n_u} inputs and "
                f"disturbances need {shape}; declare as many, with `size` for a vector."
            )
        if not np.isfinite(matrix).all():
            raise DCVError(f"{name} holds a NaN or an infinity; give finite numbers.")
    return [a, b, c, d]
