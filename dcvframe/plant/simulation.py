"""Accurate simulation of a plant under any control law."""

import functools
from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from .calls import call
from .plant import Plant
from .scales import scales
from .scenarios import Scenario, check_scenario
from .step import IntegrationError, Integrator
from .trajectory import Trajectory

_ACCURATE = 1e-10


@functools.lru_cache(maxsize=16)
def integrator(plant: Plant, tolerance: float = _ACCURATE) -> Integrator:
    """The plant's integrator, built once in each process."""
    sizes = scales(plant)
    return Integrator(plant, sizes.x, sizes.cost, tolerance)


def simulate(
    plant: Plant,
    scenario: Scenario,
    control: Callable[[int, Array], Array],
    tolerance: float = _ACCURATE,
) -> tuple[Trajectory, bool]:
    """Run the plant with the input `control(step, state)`, and say whether the run finished.

    It has not finished if the state ran away, a cost has no value or the plant's `stop` never came
    to hold; the trajectory then goes as far as the run did.
    """
    check_scenario(plant, scenario)
    stepper, dt = integrator(plant, tolerance), plant.horizon.dt
    free = plant.horizon.kind == "free"
    t, x, inputs, costs = [0.0], [scenario.x0], [], []
    finished = not free
    for step, d in enumerate(scenario.d):
        try:
            u, length = control(step, x[-1]), dt
            x_next, cost = stepper.advance(x[-1], u, d, dt)
            if free and (stopped := _time_to_stop(plant, stepper, x[-1], u, d)) is not None:
                length = stopped
                x_next, cost = stepper.advance(x[-1], u, d, length)
                finished = True
        except IntegrationError:
            finished = False
            break
        t.append(step * dt + length)
        x.append(x_next)
        inputs.append(u)
        costs.append(cost)
        if free and finished:
            break
    if finished:
        costs[-1] += float(plant.terminal_cost(x[-1], d))
        finished = bool(np.isfinite(costs[-1]))
    u_all = np.reshape(inputs, (-1, len(plant.inputs)))
    return Trajectory(np.array(t), np.array(x), u_all, np.array(costs)), finished


def _time_to_stop(plant: Plant, stepper: Integrator, x: Array, u: Array, d: Array) -> float | None:
    """When `stop` first holds in an interval, maybe only in passing; None if it does not."""
    from scipy.optimize import brentq, minimize_scalar  # slow to import, and not needed to run

    def remaining(length: float) -> float:
        value = call(plant.stop, stepper.advance(x, u, d, length)[0] if length else x, d)[0]
        return 1.0 if np.isnan(value) else float(value)

    end = dt = plant.horizon.dt
    first, middle, last = map(remaining, (0, dt / 2, dt))
    if first <= 0:
        return 0.0
    if min(middle, last) > 0:
        # A dip below the three values is about as deep as their curve is bent, at most.
        if min(first, middle, last) > first - 2 * middle + last:
            return None
        end = minimize_scalar(remaining, bounds=(0, dt), options={"xatol": 1e-6 * dt}).x
    end = dt / 2 if middle <= 0 else end
    return float(brentq(remaining, 0, end, xtol=1e-12 * dt)) if remaining(end) <= 0 else None
