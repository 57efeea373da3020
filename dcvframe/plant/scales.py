"""Typical sizes of a plant's states and cost, so that users need not scale their equations."""

import contextlib
import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from .plant import Plant
from .scenarios import draw_scenarios
from .step import IntegrationError, Integrator
from .variables import quantile

_PROBES = 9
# Inputs that cost this many times as much as none are a large number in place of no bound.
_ABSURD, _PLAUSIBLE = 1e5, 1e2
_TAME, _LATE = 1e2, 1e4  # times a state's size early on


@dataclass(frozen=True, eq=False)
class Scales:
    """Positive typical sizes.

    Attributes:
        x: Of each state, shape (n_x,).
        cost: Of the cost of one sampling interval.
        u: The inputs' working range, shape (2, n_u): their bounds, unless those are far too wide.
    """

    x: Array
    cost: float
    u: Array


@functools.lru_cache(maxsize=16)
def scales(plant: Plant) -> Scales:
    """Medians over a few runs with constant inputs, short so that no instability takes over."""
    integrator = Integrator(plant, np.ones(len(plant.states)), 1.0, 1e-8)
    working, steps = plant.input_bounds, max(1, plant.horizon.steps // 10)

    def probe(inputs: Array) -> Array:
        """The sizes of the states and then of the cost, for inputs spread over the given range."""
        return np.asarray(np.median(_runs(plant, integrator, inputs, steps, np.inf), axis=0))

    least = np.tile(np.clip(0, *working), (2, 1))
    sizes, idle = probe(working), probe(least)[-1]
    if idle > 0 and sizes[-1] > _ABSURD * idle:
        for alone in np.eye(len(plant.inputs), dtype=bool):
            for _ in range(300):
                if probe(np.where(alone, working, least))[-1] <= _PLAUSIBLE * idle:
                    break
                working = np.where(alone, least + (working - least) / 10, working)
        sizes = probe(working)
    if plant.horizon.kind != "infinite":
        sizes = _with_late_risers(plant, integrator, working, sizes)
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    return Scales(sizes[:-1], float(sizes[-1]), working)


def _with_late_risers(plant: Plant, integrator: Integrator, inputs: Array, sizes: Array) -> Array:
    """A batch's product may start at zero and hardly rise at first. It is sized by whole runs."""
    empty = np.array([quantile(s.initial, 0) == quantile(s.initial, 1) == 0 for s in plant.states])
    if not empty[: plant.declared].any() or empty.all():
        return sizes
    tame = np.where(empty, np.inf, _TAME * sizes[:-1])
    whole = _runs(plant, integrator, inputs, plant.horizon.steps, tame).max(axis=0)
    late = np.append(empty, True) & (whole > _LATE * sizes)
    return np.where(late & late[:-1].any(), whole, sizes)


def _runs(
    plant: Plant, integrator: Integrator, inputs: Array, steps: int, most: ArrayLike
) -> Array:
    """Those sizes in each run, which ends before a state passes its `most`."""
    horizon, scenarios = plant.horizon, draw_scenarios(plant, _PROBES, "random", 0, "scales")
    states, costs = [], []
    for scenario, u in zip(scenarios, np.linspace(inputs[0], inputs[1], _PROBES), strict=True):
        x, stage_costs = [scenario.x0], []
        with contextlib.suppress(IntegrationError):
            for d in scenario.d[:steps]:
                x_next, cost = integrator.advance(x[-1], u, d, horizon.dt)
                if (np.abs(x_next) > most).any():
                    break
                x.append(x_next)
                stage_costs.append(abs(cost))
        if not stage_costs:  # it ran away at once
            rate = abs(float(plant.running_cost(scenario.x0, u, scenario.d[0])))
            stage_costs = [np.nan_to_num(rate) * (1 if plant.discrete else horizon.dt)]
        final = abs(float(plant.terminal_cost(x[-1], scenario.d[0])))
        states.append(np.abs(x).max(axis=0))
        costs.append(max(stage_costs) + final / horizon.steps)
    return np.column_stack([states, costs])
