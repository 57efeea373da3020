"""Moving a root onto the soft limits that it just misses.

An optimum rides such a limit exactly, while a network errs to both sides, and one side costs much.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..data.recording import Samples
from ..plant.discretisation import discretised
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.step import symbols
from ..signals.estimator import hidden_state
from ..signals.features import Features
from ..tape.equations import is_storable
from ..tape.routines import routine
from ..tape.tracing import equation, linearised
from .least_change import projected

_PROBES, _ACCURATE = 256, 1e-5
_LEFT = 0.05  # of the violations' cost; if more remains, they were the optimum's choice


@dataclass(frozen=True, eq=False)
class SoftLimits:
    """The projection of an input onto the soft limits after the interval.

    Attributes:
        rows: From (scaled u, z): each violation times its weight, in typical costs.
        movable: 1 for each input that is continuous.
    """

    rows: ca.Function
    movable: Array

    @routine
    def apply(self, estimate: Array, u: Array) -> Array:
        """u stays unless the move removes the violations, and saves more than such a move costs."""
        rows, jacobian = linearised(self.rows, u, estimate, by=1)
        before = np.maximum(rows, 0.0).sum()
        if not before > 0:
            return u
        box = np.where(self.movable, np.array([[-1.0], [1.0]]), u)
        moved = projected(u, rows, jacobian, u, box)
        after = np.maximum(equation(self.rows, moved, estimate), 0.0).sum()
        return moved if after < _LEFT * before and ((moved - u) ** 2).sum() < before else u


def design_soft_limits(plant: Plant, features: Features, samples: Samples) -> SoftLimits | None:
    """None if the plant has none, or they cannot be predicted."""
    if not plant.soft_names or features.window.delay or hidden_state(plant, features.window):
        return None
    probes, (x, u, d) = samples[:: -(-len(samples) // _PROBES)], symbols(plant)
    steps = discretised(plant, features.estimate(probes.windows), probes.u, _ACCURATE)
    raw = features.input_scaling.unscale(u)
    costs = plant.soft(x, raw, d, steps.step(x, raw, d)[0]) * np.array(plant.soft_weights)
    scaled = ca.densify(costs / scales(plant).cost)
    rows = ca.Function("soft_limits", [u, ca.vertcat(x, d)], [scaled], {"cse": True})
    movable = np.array([float(not each.values) for each in plant.inputs])
    return SoftLimits(rows, movable) if is_storable(rows) else None
