"""A plant's constraints as the rows that a safety filter guards."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array, Indices
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.step import symbols
from ..plant.symbols import Expression
from ..plant.trajectory import terminal_misses

_KEPT = 1e-3  # of a soft limit's range


@dataclass(frozen=True, eq=False)
class ConstraintRows:
    """`function(z, u, z_next)` gives them, each over its size; z is the states and disturbances.

    Attributes:
        places: Of each among the path constraints, lower bounds, upper bounds and terminal ones.
    """

    names: tuple[str, ...]
    function: ca.Function
    sizes: Array
    places: Indices


def constraint_rows(plant: Plant, z: Array, u: Array, noise: Array) -> ConstraintRows:
    """A row's size is its range over the optimal samples (z, u), known to within `noise`.

    A terminal inequality that holds at every sample, such as a limit on a volume that only grows,
    is guarded all along: by the last step it would be too late.
    """
    (x, v, d), (low, high) = symbols(plant), plant.state_bounds
    x_next, d_next = ca.SX.sym("x_next", x.shape[0]), ca.SX.sym("d_next", d.shape[0])
    arguments = [ca.vertcat(x, d), v, ca.vertcat(x_next, d_next)]
    every = ca.vertcat(
        plant.path(x, v, d, x_next), low - x_next, x_next - high, plant.terminal(x_next, d)
    )
    names = [*plant.path_names, *[f"{each.name} bounds" for each in plant.states] * 2]
    always = len(names)
    names += [f"final {name}" for name in plant.terminal_names]
    # Limits on moves need no prediction; they narrow the bounds of each input.
    finite = np.isfinite([*[0] * len(plant.path_names), *low, *high])
    finite[len(plant.path_names) - plant.move_limits : len(plant.path_names)] = False
    places = np.flatnonzero([*finite, *np.logical_not(plant.terminal_is_equality)])
    unscaled = ca.Function("rows", arguments, [ca.densify(every[places.tolist()])])

    values = np.nan_to_num(call_rows(unscaled, z, u, z))
    blur = sum(
        np.abs(np.nan_to_num(call_rows(unscaled, z, u, z + each)) - values)
        for each in np.diag(noise)
    )
    # A constraint that is always active has no range, but it changes with the variables.
    moved = np.nan_to_num(call_rows(unscaled, 1.01 * z, 1.01 * u, 1.01 * z)) - values
    sizes = np.maximum(np.ptp(values, axis=0), np.abs(np.vstack([values, moved])).mean(axis=0))
    sizes[sizes == 0] = 1
    kept = (places < always) | ((values - 5 * blur).max(axis=0) <= 1e-6 * sizes)
    places, sizes = places[kept], sizes[kept]
    function = ca.Function("rows", arguments, [ca.densify(every[places.tolist()] / sizes)])
    return ConstraintRows(tuple(names[each] for each in places), function, sizes, places)


def steep_soft_rows(plant: Plant, z: Array, u: Array, cost: float) -> ca.Function:
    """The soft limits that act as hard ones, from (z, u, z_next) and over their ranges.

    The optimal samples (z, u) keep them, and one step past them by their range costs over `cost`.
    """
    (x, v, d), z_next = symbols(plant), ca.SX.sym("z_next", z.shape[1])
    arguments, every = [ca.vertcat(x, d), v, z_next], plant.soft(x, v, d, z_next[: x.shape[0]])
    rows = ca.SX(0, 1)
    if plant.soft_names:
        values = np.nan_to_num(call_rows(ca.Function("soft", arguments, [every]), z, u, z))
        sizes = np.ptp(values, axis=0)
        steep = (values.max(axis=0) <= _KEPT * sizes) & (sizes * plant.soft_weights > cost)
        rows = ca.vertcat(rows, *(every[k] / sizes[k] for k in np.flatnonzero(steep).tolist()))
    return ca.Function("soft", arguments, [ca.densify(rows)])


def terminal_rows(plant: Plant, z: Array, x: Expression, d: Expression) -> Expression:
    """By how much each terminal constraint is missed, over its range among the samples z."""
    if not plant.terminal_names:
        return ca.SX(0, 1)
    return terminal_misses(plant, x, d) / _terminal_sizes(plant, z)


def distance_to_stop(plant: Plant, z: Array) -> ca.Function | None:
    """Of a free horizon, from (x, d), over its largest among the samples z."""
    if plant.horizon.kind != "free":
        return None
    x, d = plant.stop.sx_in()
    left = ca.sqrt(plant.stop(x, d) + 1) - 1 if plant.arrives else plant.stop(x, d)
    unscaled = ca.Function("left", [x, d], [left])
    size = np.nanmax(call_rows(unscaled, *np.split(z, [len(plant.states)], axis=1)))
    return ca.Function("miss", [x, d], [left / (size if size > 0 else 1)])


def constraint_sizes(plant: Plant, z: Array, u: Array) -> dict[str, float]:
    """The scale of each constraint over the optimal samples (z, u), by its name in a test."""
    rows, names = constraint_rows(plant, z, u, np.zeros(z.shape[1])), plant.terminal_names
    final = zip((f"final {each}" for each in names), _terminal_sizes(plant, z), strict=True)
    return dict(zip(rows.names, rows.sizes.tolist(), strict=True)) | dict(final)


def _terminal_sizes(plant: Plant, z: Array) -> Array:
    if not plant.terminal_names:
        return np.zeros(0)
    sizes = np.ptp(call_rows(plant.terminal, *np.split(z, [len(plant.states)], axis=1)), axis=0)
    return np.where(sizes > 0, sizes, 1)
