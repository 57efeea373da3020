"""The gain that steers a plant back from far outside the data: a linear-quadratic regulator."""

import numpy as np
import scipy.linalg

from ..estimation.probes import Probes
from ..plant.periods import clocks
from ..plant.plant import Plant
from ..policy.fallback import Fallback
from ..signals.estimator import build_estimator, hidden_state
from ..signals.window import Window
from ..tape.tracing import linearised

_DISCOUNT = 1 - 1e-4  # so that a mode which neither decays nor can be moved costs finitely
_NUDGE = 1e-5


def design_fallback(plant: Plant, window: Window, probes: Probes) -> Fallback | None:
    """Around a typical end of a run. Each state's range costs as much as each input's.

    None if the plant has no such end, or the window does not give its state.
    """
    if plant.horizon.kind != "infinite" or window.delay or hidden_state(plant, window):
        return None
    n_x, z, u = len(plant.states), probes.z[probes.steady], probes.u[probes.steady]
    sizes, radius = np.ptp(probes.z[:, :n_x], axis=0) / 2, np.ptp(plant.input_bounds, axis=0) / 2
    sizes = np.where(sizes > _NUDGE * np.abs(z[:n_x]), sizes, np.abs(z[:n_x]) + (z[:n_x] == 0))
    inwards = np.where(u > plant.input_bounds.mean(axis=0), -radius, radius)
    nudges = _NUDGE * np.vstack([np.zeros(n_x + len(u)), np.diag(np.append(sizes, inwards))])
    starts = z + np.pad(nudges[:, :n_x], [(0, 0), (0, len(z) - n_x)])
    ends = probes.steps.after(starts, u + nudges[:, n_x:])[:, :n_x]
    a, b = np.split(_DISCOUNT * ((ends[1:] - ends[0]) / sizes / _NUDGE).T, [n_x], axis=1)
    b, unit = b * np.sign(inwards), np.eye(len(u))
    try:
        value = scipy.linalg.solve_discrete_are(a, b, np.diag(~clocks(plant) + 1e-9), unit)
    except (np.linalg.LinAlgError, ValueError):  # no input can stabilise it
        return None
    gain = -np.linalg.solve(unit + b.T @ value @ b, b.T @ value @ a) / sizes
    gain[:, plant.declared :] *= np.array(
        [each not in ("time", "turn") for each in plant.kept], bool
    )
    reader = linearised(build_estimator(plant, window), np.zeros(window.size))[1]
    return Fallback(gain @ reader[:n_x])
