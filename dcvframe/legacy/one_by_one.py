"""How policies of format 5 choose among allowed values: for one input after the other."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Record
from ..tape.routines import routine


@routine
def chosen_in_turn(
    memory: Record,
    dwell: Array,
    allowed: Array,
    root: Array,
    last: Array,
    forecast: Any,
    slack: float,
) -> Array:
    """Each takes the value near its root that costs least, with the later ones still relaxed."""
    holds = memory["waiting"].copy()
    u = np.where(holds > 0, allowed[:, 0], root)
    for i in range(len(u)):
        if dwell[i] == 0 or holds[i] > 0:
            continue
        own = allowed[i]
        best = own[np.abs(own - root[i]).argmin()]
        holds[i], u[i] = dwell[i], best
        if forecast:
            below = np.where(own <= root[i] + slack, own, -np.inf).max()
            above = np.where(own >= root[i] - slack, own, np.inf).min()
            stay = own[np.abs(own - last[i]).argmin()] if memory["known"] else np.inf
            near = (own == below) | (own == above) | (own == stay)
            tried = near & (own != best) & (own < np.inf)
            least = forecast.cost(u, holds) if tried.any() else 0.0
            for k in range(len(own)):
                u[i] = own[k]
                cost = forecast.cost(u, holds) if tried[k] else np.inf
                if cost < least:
                    best, least = own[k], cost
            u[i] = best
    return u
