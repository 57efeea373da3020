"""The limits between the sampling instants, where neither the solver nor the filter looks."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..execution.work import count_work
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.simulation import integrator
from ..plant.trajectory import limit_rows
from .bench import Case

_PARTS, _TOLERANCE = 8, 1e-7
_MOST_STEPS, _FOR_A_STATE = 2000, 1e-5  # of all runs together; and seconds


def between_instants(plant: Plant, cases: Sequence[Case]) -> tuple[Array, list[str]]:
    """Each row's highest value within the intervals of the first cases, and where it is reached.

    It is −∞ for a row that holds only at instants, and for every row in discrete time.
    """
    rows = limit_rows(plant)
    highest, labels = np.full(len(rows.names), -np.inf), [""] * len(rows.names)
    count, steps = (rows.running - plant.move_limits) * (not plant.discrete), 0
    for case in cases if count else ():
        run, d = case.run.trajectory, case.scenario.d[: case.run.trajectory.steps]
        x, lengths = run.x[:-1].copy(), np.diff(run.t) / _PARTS
        moving = len(plant.states) - plant.held  # the others jump at the interval's end
        for _ in range(_PARTS):
            ends = integrator(plant, _TOLERANCE).advance_each(x, run.u, d, lengths)
            x[:, :moving] = ends[:, :moving]
            values = np.nan_to_num(call_rows(rows.function, x, run.u, d, x), nan=-np.inf)
            # A start may lie beyond a limit, which then has to hold from the next instant on.
            values[
                0, call_rows(rows.function, run.x[:1], run.u[:1], d[:1], run.x[:1])[0] > 0
            ] = -np.inf
            for row in np.flatnonzero(values.max(axis=0)[:count] > highest[:count]):
                highest[row], labels[row] = values[:, row].max(), case.label
        count_work(_FOR_A_STATE * _PARTS * x.size)
        if (steps := steps + run.steps) > _MOST_STEPS:
            break
    return highest, labels
