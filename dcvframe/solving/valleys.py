"""Whether two solutions of a scenario are one mode."""

from dataclasses import replace

import numpy as np

from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.simulation import simulate
from ..plant.trajectory import Trajectory, limit_rows
from .accuracy import defects

_SAME_INPUTS = 5e-3  # of the input range
_NEARLY_EQUAL, _RIDGE = 1e-2, 2e-3  # of the cost: between the two, and above both on the way
_STRAIGHT = 0.05  # of the distance between two paths, by which the one midway may miss the plant's
_GRAZING = 0.01  # of a constraint's largest size along a path


def same_mode(plant: Plant, scenario: Scenario, one: Trajectory, other: Trajectory) -> bool:
    """Whether two solutions have the same inputs, or lie in one valley of nearly equal cost.

    An economic cost or a singular arc leaves such a valley, in which a solver stops anywhere. Two
    routes of equal cost differ from it in that the path midway between them is no solution.
    """
    # A free end leaves a last interval of any length, in which the input may hardly matter.
    n = max(1, min(one.steps, other.steps) - (plant.horizon.kind == "free"))
    if (np.abs(one.u[:n] - other.u[:n]) / np.ptp(scales(plant).u, axis=0)).max() < _SAME_INPUTS:
        return True
    # The branches of a static map tie also where they are close.
    if plant.horizon.steps == 1 or abs(one.cost - other.cost) > _NEARLY_EQUAL * one.size:
        return False
    one, other = one.part(0, n), other.part(0, n)
    midway = replace(one, x=(one.x + other.x) / 2, u=(one.u + other.u) / 2)
    errors, costs = defects(plant, scenario, midway)
    sizes = np.maximum(scales(plant).x, np.abs(midway.x).max(axis=0))
    if errors.max() > _STRAIGHT * (np.abs(one.x - other.x) / sizes).max():
        # The valley bends, so follow the mean inputs. An unstable plant then runs away.
        inputs = midway.u
        midway, _ = simulate(plant, scenario, lambda step, x: inputs[min(step, n - 1)], 1e-6)
        if midway.steps < n:
            return False
        costs = defects(plant, scenario, midway := midway.part(0, n))[1]
    ends = [defects(plant, scenario, each)[1].sum() for each in (one, other)]
    limits, x = limit_rows(plant), midway.x
    rows = call_rows(limits.function, x[:-1], midway.u, scenario.d[:n], x[1:])[:, : limits.running]
    return bool(
        costs.sum() <= max(ends) + _RIDGE * one.size
        and (rows.max(axis=0) <= _GRAZING * np.abs(rows).max(axis=0) + 1e-6).all()
    )
