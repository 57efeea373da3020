"""How many collocation points a plant needs."""

import functools

import casadi as ca
import numpy as np

from dcvframe import Array, Plant, call, draw_scenarios, scales, simulate

_LOW = 2  # of order three
_NEGLIGIBLE = 1e-7  # relative to the typical sizes
_RUNS, _POINTS = 3, 8


@functools.lru_cache(maxsize=16)
def sufficient_degree(plant: Plant, most: int) -> int:
    """Two points, where a third-order step is all but exact, and otherwise `most`.

    That halves the time for a plant which moves little within an interval. Should the probes
    miss a quick stretch, the check of each solution finds it and splits the intervals there.
    """
    if plant.discrete or most <= _LOW:
        return most
    error, (low, high), errors = _error(plant), scales(plant).u, []
    scenarios = draw_scenarios(plant, _RUNS, "random", 0, "degree")
    for scenario, u in zip(scenarios, np.linspace(low, high, _RUNS), strict=True):
        x: Array = simulate(plant, scenario, lambda step, x, u=u: u, 1e-6)[0].x  # type: ignore[misc]
        errors += [call(error, each, u, scenario.d[0]) for each in x[:: 1 + len(x) // _POINTS]]
    return _LOW if np.max(errors) < _NEGLIGIBLE else most


def _error(plant: Plant) -> ca.Function:
    """The scaled difference, in states and cost, between one of Kutta's steps and two halves."""
    point, sizes = plant.running_cost.sx_in(), scales(plant)
    whole, halves = (ca.vertcat(*plant.step(*point, substeps=n, order=3)) for n in (1, 2))
    apart = (whole - halves) / np.append(sizes.x, sizes.cost)
    return ca.Function("error", point, [ca.densify(ca.fabs(apart))])
