"""Choosing among branches by a short forecast of the closed loop. `c/branches.c` does the same."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..plant.calls import call
from ..signals.previews import foreseen, moved_on
from .branches import BranchDCV

if TYPE_CHECKING:
    from .law import Law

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

    def best(self, law: "Law", window: Array, estimate: Array, branches: Array) -> int:
        """The branch whose forecast costs least, with the first as the one to beat."""
        costs = np.array([self.cost(law, window, estimate, u) for u in branches])
        costs[0] -= MARGIN * cast(BranchDCV, law.dcv).cost_range
        return int(np.where(np.isnan(costs), np.inf, costs).argmin())

    def cost(self, law: "Law", window: Array, z: Array, u: Array, holds: ArrayLike = 0) -> float:
        """Of u, then of the likeliest branch in each step, and then the cost-to-go.

        Each input keeps its value in u for as many steps as `holds` says.
        """
        dcv, layout, total = cast(BranchDCV, law.dcv), law.features.window, 0.0
        left, first = self.horizon - int(layout.age(window)), u
        for step in range(self.steps):
            raw = law.ports.unscale(np.where(np.less(step, holds), first, u))
            z, y, (cost, stops, final) = np.split(call(self.advance, z, raw), [len(z), -3])
            total += cost
            if stops or (self.horizon and step + 1 >= left):
                return float(total + final)
            if not np.isfinite(y).all():
                return np.inf
            z = foreseen(layout, window, z, 1)
            window = layout.following(window, raw, moved_on(layout, window, y))
            features = law.features(u[None], window)[0]
            u = dcv.branches(features[0])[0]
        return float(total + dcv.cost_to_go(features)[0])
