"""Designing what an estimator needs in long service: the checks of readings, and the wrapping."""

import numpy as np

from ..base.arrays import Array
from ..plant.periods import clocks, measurement_periods, periods, wrapped
from ..plant.plant import Plant
from ..plant.variables import is_uncertain, resting_value
from ..signals.scaling import LIMIT
from ..tape.tracing import equation
from .cycles import Cycles
from .observer_model import ObserverModel
from .reading_checks import ReadingChecks

_SLACK, _SPAN, _FINEST = 0.02, 6.0, 1e-3  # in halves of a reading's range
_NOISE_IN_SPAN = 30  # standard deviations
_AS_PRECISE = 1.5


def design_checks(
    plant: Plant, readings: Array, scale: Array, jumps: Array, jacobian: Array
) -> ReadingChecks:
    """From optimal `readings` by rows, their `scale`, and their `jacobian` by the scaled z."""
    noise = np.array([each.noise for each in plant.measurements], float)
    known = np.nan_to_num(readings)
    room = np.where(measurement_periods(plant) > 0, np.inf, _SPAN * scale + _NOISE_IN_SPAN * noise)
    span = np.array([known.min(axis=0) - room, known.max(axis=0) + room])
    slack = _SLACK * scale
    # A parameter has been checked where it was set.
    slack[len(slack) - len(plant.parameters) :] = np.inf
    rows = jacobian / np.maximum(noise, _FINEST * scale)[:, None]
    vouched = [each > 0 and _is_vouched(rows, row) for row, each in enumerate(noise)]
    return ReadingChecks(noise, slack, jumps, span, np.array(vouched, float))


def _is_vouched(rows: Array, row: int) -> bool:
    """The rows are in standard deviations, so the weights that give one have its error as norm."""
    others, own = np.delete(rows, row, axis=0).T, rows[row]
    weights = np.linalg.lstsq(others, own)[0]
    is_given = np.linalg.norm(others @ weights - own) < 1e-6 * np.linalg.norm(own)
    return bool(is_given and np.linalg.norm(weights) < _AS_PRECISE)


def design_cycles(plant: Plant, model: ObserverModel, start: Array, sizes: Array) -> Cycles | None:
    """None if the plant has neither angles nor clocks."""
    own, paces, ends = *np.zeros((2, len(start))), np.full(len(start), np.inf)
    point, u = start + 0.37 * sizes, np.array([resting_value(each) for each in plant.inputs], float)
    moves, sensed = model.model.after(start, u) - start, plant.measure.jac_sparsity(0, 0).get_col()
    kinds = [*["time"] * plant.declared, *plant.kept]
    for row, (period, is_clock) in enumerate(zip(periods(plant), clocks(plant), strict=True)):
        later = point + period * (np.arange(len(start)) == row)
        change = equation(model.sense, later) - (before := equation(model.sense, point))
        if (abs(wrapped(change, measurement_periods(plant))) <= 1e-9 * (1 + abs(before))).all():
            own[row] = period
        runs = is_clock and kinds[row] == "time" and moves[row] != 0 and row not in sensed
        if runs and own[row] and not is_uncertain(plant.states[row].initial):
            paces[row] = moves[row] / period
        elif runs and not own[row]:
            ends[row] = LIMIT / 2 * sizes[row]
    return Cycles(own, paces, ends) if own.any() or np.isfinite(ends).any() else None
