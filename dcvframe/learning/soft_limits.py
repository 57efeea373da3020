"""Moving a root onto the soft limits that it just misses.

An optimum rides such a limit exactly, while a network errs to both sides, and one side costs much.
"""

import casadi as ca
import numpy as np

from ..data.recording import Samples
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.step import symbols
from ..signals.estimator import hidden_state
from ..signals.features import Features
from .discretisation import discretised, is_storable

_PROBES, _ACCURATE = 256, 1e-5
_SWEEPS = 2
_LEFT = 0.05  # of the violations' cost; if more remains, they were the optimum's choice


def design_touch_up(plant: Plant, features: Features, samples: Samples) -> ca.Function | None:
    """From the estimate and a scaled input, the nearest one that keeps them after the interval.

    The input stays as it is unless the move removes the violations, and saves more than a move of
    that size typically costs. None if there are no soft limits, or they cannot be predicted.
    """
    if not plant.soft_names or features.window.delay or hidden_state(plant, features.window):
        return None
    probes, (x, _, d) = samples[:: -(-len(samples) // _PROBES)], symbols(plant)
    steps = discretised(plant, features.estimate(probes.windows), probes.u, _ACCURATE)
    u, scaling = ca.SX.sym("u", len(plant.inputs)), features.input_scaling
    raw = scaling.centre + scaling.radius * u
    x_next = plant.step(x, raw, d, substeps=steps.substeps, stiff=steps.stiff)[0]
    rows = plant.soft(x, raw, d, x_next) * np.array(plant.soft_weights) / scales(plant).cost
    free = np.diag([float(not each.values) for each in plant.inputs])
    ahead = ca.Function("ahead", [x, d, u], [rows, ca.jacobian(rows, u) @ free])

    (values, slopes), moved = ahead(x, d, u), u
    for _ in range(_SWEEPS):
        for row in range(values.shape[0]):
            violation = ca.fmax(values[row] + slopes[row, :] @ (moved - u), 0)
            moved -= violation * slopes[row, :].T / (ca.sumsqr(slopes[row, :]) + 1e-300)
            moved = ca.fmin(ca.fmax(moved, -1), 1)
    before, after = (ca.sum1(ca.fmax(each, 0)) for each in (values, ahead(x, d, moved)[0]))
    pays = ca.logic_and(after < _LEFT * before, ca.sumsqr(moved - u) < before)
    result = ca.densify(ca.if_else(pays, moved, u))
    function = ca.Function("touch_up", [ca.vertcat(x, d), u], [result], {"cse": True})
    return function if is_storable(function) else None
