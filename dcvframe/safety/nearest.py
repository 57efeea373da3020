"""The input nearest to a wanted one that keeps nonlinear constraints."""

from typing import Protocol

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import by_precision, held, scratch
from .least_change import projected

# Each in double and in single precision.
_SLACK = 1e-9, 0.0
_DIFFERENCE = 1e-6, 1 / 128
_SETTLED = 1e-8, 1e-2
_BETTER = 1 - 1e-6, 1 - 1e-4
_LINEARISATIONS, _BISECTIONS = (10, 6), (30, 12)


class Constraints(Protocol):
    """Functions of the scaled input, which are kept where they are at most their `slack`."""

    @property
    def slack(self) -> Array: ...

    def rows(self, u: Array) -> Array: ...


@routine
def nearest_safe(
    constraints: Constraints, wanted: Array, start: Array, box: Array, candidates: Array
) -> tuple[Array, bool]:
    """It is searched for from `start`, and else from the `candidates`. Says if it is safe."""
    before, slack = _violation(constraints, start), by_precision(*_SLACK)
    if before <= slack:
        return start, True
    u = start.copy()
    for _ in range(by_precision(*_LINEARISATIONS)):
        previous = u
        u = _linearised_step(constraints, wanted, u, box)
        # In single precision it settles roughly, so there it must also be safe.
        settled = np.abs(u - previous).max() < by_precision(*_SETTLED)
        if settled and (by_precision(True, False) or _violation(constraints, u) <= slack):
            break
    after = _violation(constraints, u)
    if after <= slack:
        return u, True
    nearer = u if after < by_precision(*_BETTER) * before else start
    return _retreat(constraints, wanted, nearer, candidates.clip(box[0], box[1]))


@routine
def _violation(constraints: Constraints, u: Array) -> float:
    return float(np.maximum(constraints.rows(u) - constraints.slack, 0.0).sum())


@routine
def _linearised_step(constraints: Constraints, wanted: Array, u: Array, box: Array) -> Array:
    rows, difference = constraints.rows(u), by_precision(*_DIFFERENCE)
    jacobian = scratch(len(rows), len(u))
    for i in range(len(u)):
        nudged, nudge = held(u).copy(), -difference if u[i] > 0 else difference
        nudged[i] += nudge
        jacobian[:, i] = held((constraints.rows(nudged) - rows) / nudge)
    return projected(wanted, rows, jacobian, u, box)


@routine
def _retreat(
    constraints: Constraints, wanted: Array, u: Array, candidates: Array
) -> tuple[Array, bool]:
    """From the nearest safe candidate, as far towards u as is safe; else the least unsafe input."""
    best, least, nearest = u.copy(), _violation(constraints, u), np.inf
    slack = by_precision(*_SLACK)
    for k in range(len(candidates)):
        amount = _violation(constraints, candidates[k])
        distance = ((candidates[k] - wanted) ** 2).sum()
        if amount <= slack and distance < nearest:
            best, least, nearest = candidates[k], 0.0, distance
        elif amount > slack and amount < by_precision(*_BETTER) * least:
            best, least = candidates[k], amount
    if least > 0:
        return best, False
    for _ in range(by_precision(*_BISECTIONS)):
        middle = (best + u) / 2
        if _violation(constraints, middle) <= slack:
            best = middle
        else:
            u = middle
    return best, True
