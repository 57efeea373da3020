"""A rest of a plant within its limits, for a simulated plant to start from."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from ..base.arrays import Array, Mask
from ..plant.calls import call
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.variables import nearest_allowed

_AT_REST = 1e-6  # of a state's size, by which it may still move in a step
_PULLS = (1e-2, 1e-4, 1e-7)  # towards the scenario's own start; ever weaker, so as to end at rest
_ON_INPUTS = 0.01  # of that pull


def at_rest(plant: Plant, scenario: Scenario, u: Array) -> tuple[Scenario, Array]:
    """The scenario from the rest that is nearest to its start, and the input that holds it.

    Where there is none, or the plant runs in batches, they are as they were given.
    """
    if plant.horizon.kind != "infinite":
        return scenario, u
    # The point that is sought has the states, and then the inputs.
    count, sizes = len(plant.states), scales(plant)
    size = np.concatenate([sizes.x, np.ptp(sizes.u, axis=0)])
    bounds = np.hstack([plant.state_bounds, plant.input_bounds])
    start = np.concatenate([scenario.x0, u])
    pulled = np.concatenate([np.ones(count), np.full(len(u), _ON_INPUTS)])
    point, free = start.clip(*bounds), np.concatenate([_can_rest(plant), np.ones(len(u), bool)])
    errors = _errors(plant, scenario.d[0])

    def solve(pull: float) -> None:
        def residuals(scaled: Array) -> Array:
            point[free] = scaled * size[free]
            away = pull * pulled * (point - start) / size
            return np.concatenate([np.nan_to_num(call(errors, point), nan=1e6), away])

        first, box = point[free] / size[free], bounds[:, free] / size[free]
        residuals(least_squares(residuals, first.clip(*box), bounds=box, gtol=1e-15).x)

    for pull in _PULLS:
        solve(pull)
    for row, each in enumerate(plant.inputs, count):
        if each.values:
            point[row], free[row] = nearest_allowed(each, point[row]), False
            solve(_PULLS[-1])
    if not np.abs(call(errors, point)).max() <= _AT_REST:
        return scenario, u
    return replace(scenario, x0=point[:count]), point[count:].clip(*plant.input_bounds)


def _can_rest(plant: Plant) -> Mask:
    """Every state but the time."""
    return np.array([True] * plant.declared + [kind != "time" for kind in plant.kept])


def _errors(plant: Plant, d: Array) -> ca.Function:
    """From x and u, each state's change in a step by its size, and each constraint's violation."""
    x, u = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
    change = plant.step(x, u, d, order=1)[0] - x
    scaled = change * _can_rest(plant) / scales(plant).x
    violations = ca.fmax(plant.path(x, u, d, x), 0)
    return ca.Function("errors", [ca.vertcat(x, u)], [ca.densify(ca.vertcat(scaled, violations))])
