"""A linear model's matrices as the arguments of a plant."""

import itertools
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
from ..plant.vectors import entries
from .transfer_functions import paths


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
    checks.check_horizon(horizon)
    given, dt = _parts(system)
    groups: list[Sequence[Any]] = [states, [*inputs, *disturbances]]
    n_x, n_u = (sum(v.size or 1 for v in each) for each in groups)
    matrices = _checked(given, n_x, n_u)
    if dt and dt is not True and not math.isclose(dt, horizon.dt):
        raise DCVError(f"the system has dt={dt:g} and the horizon dt={horizon.dt:g}; use one.")
    rows, columns = (_order(system, *each) for each in zip(("state", "input"), groups, strict=True))
    places = itertools.product((rows, range(len(matrices[2]))), (rows, columns))
    ordered = (each[np.ix_(*own)] for each, own in zip(matrices, places, strict=True))
    a, b, c, d = (ca.sparsify(ca.DM(each)) for each in ordered)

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
    try:
        system = system.to_ss() if hasattr(system, "to_ss") else system
    except NotImplementedError:  # python-control needs Slycot for a matrix of transfer functions
        return _path_by_path(system.num, system.den), system.dt
    if all(hasattr(system, name) for name in "ABCD"):
        return [getattr(system, name) for name in "ABCD"], getattr(system, "dt", None)
    if isinstance(system, tuple | list) and len(system) in (4, 5):
        return system[:4], system[4] if len(system) == 5 else None
    raise DCVError(
        f"a {type(system).__name__} is no state-space system; give (A, B, C, D), (A, B, C, D, dt), "
        "or one from scipy.signal.StateSpace or control.ss."
    )


def _path_by_path(numerators: Any, denominators: Any) -> list[Array]:
    """Each path has states of its own, in the order of the matrix's rows."""
    from scipy import linalg  # slow to import, and a running policy has no use for it

    outputs, inputs = np.eye(len(numerators)), np.eye(len(numerators[0]))
    own, d = paths(numerators, denominators), np.zeros((len(outputs), len(inputs)))
    b, c = [inputs[:0]], [outputs[:, :0]]
    for each in own:
        d[each.row, each.column] = each.d
        b.append(np.outer(each.b, inputs[each.column]))
        c.append(np.outer(outputs[each.row], np.eye(1, len(each.a))))
    return [linalg.block_diag(*(each.a for each in own)), np.vstack(b), np.hstack(c), d]


def _order(system: Any, kind: str, declared: Sequence[Any]) -> list[int]:
    """Where the system has each declared variable: by python-control's names, or else in turn."""
    names = [each.name for each in entries(declared)]
    labels = list(getattr(system, f"{kind}_labels", None) or [])
    unnamed = [f"{'x' if kind == 'state' else 'u'}[{place}]" for place in range(len(labels))]
    if labels != unnamed and sorted(labels) == sorted(names):
        return [labels.index(name) for name in names]
    for place, name in enumerate(names):
        if labels != unnamed and name in labels and labels[place] != name:
            raise DCVError(
                f"the system's {kind}s are {labels}, and the declared ones {names}, so '{name}' "
                "has two places. Use all of the system's names, or its order."
            )
    return list(range(len(names)))


def _checked(given: Sequence[Any], n_x: int, n_u: int) -> list[Array]:
    """A flat B is a column and a flat C a row, and D may be just 0."""
    try:
        dense = [np.array(m.toarray() if hasattr(m, "toarray") else m, complex) for m in given]
    except (TypeError, ValueError) as error:
        raise DCVError("A, B, C and D must be arrays of real numbers.") from error
    for name in (name for name, each in zip("ABCD", dense, strict=True) if each.imag.any()):
        raise DCVError(
            f"{name} has complex entries; give a real form, as scipy.linalg.cdf2rdf makes of modes."
        )
    a, b, c, d = (each.real for each in dense)
    a, b, c = np.atleast_2d(a), b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
    if not d.any():
        d = np.zeros((len(c), n_u))
    elif d.ndim < 2 and d.size == max(len(c), n_u) == len(c) * n_u:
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
