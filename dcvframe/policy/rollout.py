"""Choosing among branches by a short forecast of the closed loop."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..signals.ports import Ports
from ..signals.previews import foreseen, moved_on
from ..tape.routines import routine
from ..tape.tracing import equation, held
from .finders import Explicit
from .roots import Roots

MARGIN = 1e-4  # of the cost-to-go's range, by which a branch must beat the likeliest


@dataclass(frozen=True, eq=False)
class Rollout:
    """The model of a forecast, in z: the states and then the disturbances.

    Attributes:
        advance: From (z, u), one interval later: z, the measurements, the interval's cost with a
            penalty on violations, whether the run stops there, and the cost of ending there.
        steps: How many intervals are forecast.
        horizon: The steps of a fixed horizon, where a forecast ends; otherwise 0.
    """

    advance: ca.Function
    steps: int
    horizon: int


class Forecaster(NamedTuple):
    """The forecast of a law from one window, and its estimate z."""

    rollout: Rollout
    finder: Explicit
    ports: Ports
    window: Array
    z: Array

    @routine
    def best(self, roots: Roots) -> int:
        """The root whose forecast costs least, with the first as the one to beat."""
        costs = np.full(len(roots.u), np.inf)
        for k in range(roots.found):
            costs[k] = self.cost(roots.u[k], np.zeros(roots.u.shape[1]))
        costs[0] -= MARGIN * np.float64(self.finder.arithmetic.cost_range)
        return int(costs.argmin())

    @routine
    def cost(self, first: Array, holds: Array) -> float:
        """Of an input, then of the likeliest branch in each step, and then the cost-to-go.

        Each input keeps its first value for as many steps as `holds` says.
        """
        window, z, u, total = held(self.window).copy(), held(self.z).copy(), held(first), 0.0
        for step in range(self.rollout.steps):
            if step > 0:
                u = np.where(step < holds, first, self.finder.likeliest(window, u))
            cost, ended = self.advance(window, z, held(u), step)
            total += cost
            if ended:
                return float(np.fmin(total, np.inf))
        return float(np.fmin(total + self.finder.cost_to_go(window), np.inf))

    @routine
    def advance(self, window: Array, z: Array, u: Array, step: int) -> tuple[float, bool]:
        """Move the window and z on. Gives the cost of that step, and whether the forecast ends."""
        rollout, layout, n = self.rollout, self.finder.features.window, len(z)
        left = rollout.horizon - layout.age(self.window) if rollout.horizon else np.inf
        raw = self.ports.unscale(u)
        after = equation(rollout.advance, z, raw)
        y, (cost, stops, final) = after[n:-3], after[-3:]
        if stops or step + 1 >= left:
            return float(cost + final), True
        if not np.isfinite(y).all():
            return np.inf, True
        z[:] = foreseen(layout, window, after[:n], 1)
        window[:] = layout.following(window, raw, moved_on(layout, window, y))
        return float(cost), False
