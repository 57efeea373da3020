"""States that run out abruptly, as a substrate does that is used at full rate until it is gone.

Such a rate has a pole just below zero. A step that overshoots it lands where the rate is full
again, and its error estimate sees nothing amiss.
"""

import functools

import numpy as np

from .calls import call_rows
from .plant import Plant
from .scales import scales
from .scenarios import draw_scenarios
from .step import Dynamics

_POINTS = 64
_SHARES = -0.03, 0, 1e-3, 1  # of a state's size, at which its rate is compared
_MUCH = 0.1  # of the change in the rate over that size


@functools.lru_cache(maxsize=16)
def with_floors(plant: Plant) -> Dynamics:
    """For steps that may overshoot. The accurate simulator keeps to the plant's own equations."""
    if not (states := running_out(plant)):
        return plant
    twin = Dynamics()
    vars(twin).update({name: getattr(plant, name) for name in Dynamics.__annotations__})
    twin.floors = states
    return twin


def running_out(plant: Plant) -> tuple[int, ...]:
    """Those that start at zero or above and never fall at zero, but do so on both sides of it."""
    if plant.discrete:
        return ()
    sizes, rng = scales(plant), np.random.default_rng(0)
    drawn = draw_scenarios(plant, _POINTS, "random", 0, "running out")
    x, d = np.array([each.x0 for each in drawn]), np.array([each.d[0] for each in drawn])
    candidates, found = np.flatnonzero((x >= 0).all(axis=0)).tolist(), []
    x[::2] += sizes.x * rng.random(x[::2].shape)
    low, high = sizes.u
    u = low + (high - low) * rng.uniform(-0.5, 1.5, (_POINTS, len(low))).clip(0, 1)
    for state in candidates:
        is_moved = np.arange(x.shape[1]) == state
        points = (np.where(is_moved, share * sizes.x[state], x) for share in _SHARES)
        below, empty, little, full = (call_rows(plant.dynamics, e, u, d)[:, state] for e in points)
        falls = empty - np.maximum(below, little) > _MUCH * np.abs(empty - full)
        if (empty >= 0).all() and falls.any():
            found.append(state)
    return tuple(found)
