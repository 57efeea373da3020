"""The model with which a policy forecasts the closed loop, to choose among its branches."""

import casadi as ca
import numpy as np

from ..base.errors import DCVError
from ..data.recording import Samples
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.step import symbols
from ..plant.symbols import Expression
from ..policy.rollout import Rollout
from ..signals.estimator import hidden_state
from ..signals.features import Features
from ..signals.tape import to_tape
from .constraint_rows import constraint_rows

_STEPS = 10
_SUBSTEPS = (1, 2, 4, 8, 16)
_ACCURATE = 1e-3  # of the states' sizes
_PROBES = 256
# A violation up to this share of a constraint's spread is free, since the filter removes it. One
# of the whole spread costs this many ranges of the cost-to-go.
_FREE, _PENALTY = 0.01, 10.0


def design_rollout(plant: Plant, features: Features, samples: Samples) -> Rollout | None:
    """None if the plant cannot be forecast from a window; the likeliest branch is then taken."""
    if not plant.modelled or features.window.delay or hidden_state(plant, features.window):
        return None
    probes, (x, u, d) = samples[:: -(-len(samples) // _PROBES)], symbols(plant)
    z, points = ca.vertcat(x, d), features.estimate(probes.windows)
    for substeps in _SUBSTEPS:
        x_next, cost = plant.step(x, u, d, substeps=substeps)
        error = (x_next - plant.step(x, u, d, substeps=2 * substeps)[0]) / scales(plant).x
        errors = call_rows(ca.Function("error", [z, u], [ca.densify(error)]), points, probes.u)
        if np.abs(errors).max() < _ACCURATE:
            break
    else:
        return None
    z_next, weight = ca.vertcat(x_next, d), _PENALTY * np.ptp(samples.cost_to_go)
    stops: Expression = 0
    if plant.horizon.kind == "free":
        before, after = plant.stop(x, d), plant.stop(x_next, d)
        stops = after <= 0
        cost *= ca.if_else(stops, ca.fmax(before, 0) / ca.fmax(before - after, 1e-300), 1)
    if plant.path_names or np.isfinite(plant.state_bounds).any():
        _, rows = constraint_rows(plant, points, probes.u, np.zeros(z.shape[0]))
        cost += weight * ca.sum1(ca.fmax(rows(z, u, z_next) - _FREE, 0))
    parts = z_next, plant.measure(x_next, d), cost, stops, plant.terminal_cost(x_next, d)
    advance = ca.Function("ahead", [z, u], [ca.densify(ca.vertcat(*parts))], {"cse": True})
    try:
        to_tape(advance)
    except DCVError:
        return None
    return Rollout(advance, _STEPS, plant.horizon.steps * (plant.horizon.kind == "fixed"))
