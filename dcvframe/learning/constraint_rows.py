"""A plant's constraints as the rows that a safety filter guards."""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.step import symbols


def constraint_rows(
    plant: Plant, z: Array, u: Array, noise: Array
) -> tuple[tuple[str, ...], ca.Function]:
    """Names, and `rows(z, u, z_next)` scaled by each row's spread over the optimal samples.

    z is the states and then the disturbances, known to within `noise`. A terminal inequality
    that holds at every sample, such as a limit on a volume that only grows, is guarded all along:
    by the last step it would be too late.
    """
    x, v, d = symbols(plant)
    x_next, d_next = ca.SX.sym("x_next", x.shape[0]), ca.SX.sym("d_next", d.shape[0])
    arguments = [ca.vertcat(x, d), v, ca.vertcat(x_next, d_next)]
    named = list(zip(plant.path_names, ca.vertsplit(plant.path(x, v, d, x_next)), strict=False))
    for row, (state, (low, high)) in enumerate(
        zip(plant.states, plant.state_bounds.T, strict=True)
    ):
        sides = [(low, low - x_next[row]), (high, x_next[row] - high)]
        named += [(f"{state.name} bounds", each) for bound, each in sides if np.isfinite(bound)]
    always = len(named)
    final = plant.terminal(x_next, d)
    named += [
        (f"final {name}", final[row])
        for row, name in enumerate(plant.terminal_names)
        if not plant.terminal_is_equality[row]
    ]
    unscaled = ca.Function("rows", arguments, [ca.densify(ca.vertcat(*(g for _, g in named)))])

    values = np.nan_to_num(call_rows(unscaled, z, u, z))
    blur = sum(
        np.abs(np.nan_to_num(call_rows(unscaled, z, u, z + each)) - values)
        for each in np.diag(noise)
    )
    # A constraint that is always active has no spread, but it changes with the variables.
    moved = np.nan_to_num(call_rows(unscaled, 1.01 * z, 1.01 * u, 1.01 * z)) - values
    sizes = np.maximum(np.ptp(values, axis=0), np.abs(np.vstack([values, moved])).mean(axis=0))
    sizes[sizes == 0] = 1
    holds = (values - 5 * blur).max(axis=0) <= 1e-6 * sizes
    kept = [row for row in range(len(named)) if row < always or holds[row]]
    rows = ca.vertcat(*(named[row][1] / sizes[row] for row in kept))
    return tuple(named[row][0] for row in kept), ca.Function("rows", arguments, [ca.densify(rows)])


def is_late(plant: Plant, rows: ca.Function) -> bool:
    """Whether the inputs reach some row only through another state."""
    x, u, d = symbols(plant)
    values = rows(ca.vertcat(x, d), u, ca.vertcat(plant.step(x, u, d, order=1)[0], d))
    return not all(ca.which_depends(values, u, 1, True))
