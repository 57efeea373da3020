"""Typical sizes of a plant's states and cost, so that users need not scale their equations."""

import contextlib
import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .plant import Plant
from .scenarios import draw_scenarios
from .step import IntegrationError, Integrator

_PROBES = 9


@dataclass(frozen=True, eq=False)
class Scales:
    """Positive typical sizes.

    Attributes:
        x: Of each state, shape (n_x,).
        cost: Of the cost of one sampling interval.
    """

    x: Array
    cost: float


@functools.lru_cache(maxsize=16)
def scales(plant: Plant) -> Scales:
    """Medians over a few runs with constant inputs, short so that no instability takes over."""
    integrator = Integrator(plant, np.ones(len(plant.states)), 1.0, 1e-8)
    horizon, (low, high) = plant.horizon, plant.input_bounds
    scenarios = draw_scenarios(plant, _PROBES, "random", 0, "scales")
    states, costs = [], []
    for scenario, u in zip(scenarios, np.linspace(low, high, _PROBES), strict=True):
        x, stage_costs = [scenario.x0], [0.0]
        with contextlib.suppress(IntegrationError):
            for d in scenario.d[: max(1, horizon.steps // 10)]:
                x_next, cost = integrator.advance(x[-1], u, d, horizon.dt)
                x.append(x_next)
                stage_costs.append(abs(cost))
        final = abs(float(plant.terminal_cost(x[-1], scenario.d[0])))
        states.append(np.abs(x).max(axis=0))
        costs.append(max(stage_costs) + final / horizon.steps)
    sizes = np.median(np.column_stack([states, costs]), axis=0)
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    return Scales(sizes[:-1], float(sizes[-1]))
