"""The model with which a policy forecasts the closed loop, to choose among its branches."""

import casadi as ca
import numpy as np

from ..data.recording import Samples
from ..plant.discretisation import discretised
from ..plant.plant import Plant
from ..plant.step import symbols
from ..plant.symbols import Expression
from ..policy.rollout import Rollout
from ..safety.constraint_rows import constraint_rows, terminal_rows
from ..signals.estimator import hidden_state
from ..signals.features import Features
from ..tape.equations import is_storable

_STEPS = 32  # with 10, the cost-to-go's errors decide too many choices
_ACCURATE = 3e-4  # of the states' sizes
_PROBES = 256
# A violation up to this share of a constraint's scale is free, since the filter removes it. One
# of the whole scale costs this many ranges of the cost-to-go.
_FREE, _PENALTY = 0.01, 10.0


def design_rollout(plant: Plant, features: Features, samples: Samples) -> Rollout | None:
    """None if the plant cannot be forecast from a window; the likeliest branch is then taken."""
    if not plant.modelled or features.window.delay or hidden_state(plant, features.window):
        return None
    probes, (x, u, d) = samples[:: -(-len(samples) // _PROBES)], symbols(plant)
    z, points = ca.vertcat(x, d), features.estimate(probes.windows)
    steps = discretised(plant, points, probes.u, _ACCURATE)
    low, high = ca.horzsplit(plant.reach(x))
    acting = ca.fmin(ca.fmax(u, low), high) if plant.move_limits else u
    x_next, cost = steps.step(x, acting, d)
    z_next, weight = ca.vertcat(x_next, d), _PENALTY * np.ptp(samples.cost_to_go)
    stops: Expression = 0
    if plant.horizon.kind == "free":
        before, after = plant.stop(x, d), plant.stop(x_next, d)
        stops = after <= 0
        cost *= ca.if_else(stops, ca.fmax(before, 0) / ca.fmax(before - after, 1e-30), 1)
    if plant.constrained:
        rows = constraint_rows(plant, points, probes.u, np.zeros(z.shape[0])).function
        cost += weight * ca.sum1(ca.fmax(rows(z, acting, z_next) - _FREE, 0))
    final = plant.terminal_cost(x_next, d)
    if plant.terminal_names:
        misses = terminal_rows(plant, points, x_next, d)
        # A choice among values ends as near to a limit as it may, and no filter mends that.
        free = -_FREE if any(each.values for each in plant.inputs) else _FREE
        final += weight * ca.sum1(ca.fmax(misses - free, 0))
    parts = z_next, plant.measure(x_next, d), cost, stops, final
    advance = ca.Function("ahead", [z, u], [ca.densify(ca.vertcat(*parts))], {"cse": True})
    if not is_storable(advance):
        return None
    return Rollout(advance, _STEPS, plant.horizon.steps * (plant.horizon.kind == "fixed"))
