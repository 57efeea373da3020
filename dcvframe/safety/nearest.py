"""The input nearest to a wanted one that keeps nonlinear constraints."""

from typing import Any, Protocol

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import by_precision, held, scratch
from .least_change import compromise, projected

# Each in double and in single precision.
_SLACK = 1e-9, 0.0
_DIFFERENCE = 1e-6, 1 / 128
_SETTLED = 1e-8, 1e-2
_BETTER = 1 - 1e-6, 1 - 1e-4
_LINEARISATIONS, _BISECTIONS = (10, 6), (30, 12)
_HALVINGS = 8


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
        rows, jacobian = _linearised(constraints, u)
        u = projected(wanted, rows, jacobian, u, box)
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
def least_unsafe(constraints: Constraints, weights: Array, wanted: Array, box: Array) -> Array:
    """The least sum of the weighted violations' squares. It moves smoothly with the constraints."""
    u = wanted.clip(box[0], box[1])
    for _ in range(by_precision(*_LINEARISATIONS)):
        rows, jacobian = _linearised(constraints, u)
        move = compromise(wanted, weights * rows, weights[:, None] * jacobian, u, box) - u
        before = _squares(weights * rows)
        for _ in range(_HALVINGS):
            if _squares(weights * constraints.rows(u + move)) <= before:
                break
            move /= 2
        u += move
        if np.abs(move).max() < by_precision(*_SETTLED):
            break
    return u


def _squares(rows: Array) -> Any:
    return (np.maximum(rows, 0.0) ** 2).sum()


@routine
def _linearised(constraints: Constraints, u: Array) -> tuple[Array, Array]:
    rows, difference = constraints.rows(u), by_precision(*_DIFFERENCE)
    jacobian = scratch(len(rows), len(u))
    for i in range(len(u)):
        nudged, nudge = held(u).copy(), -difference if u[i] > 0 else difference
        nudged[i] += nudge
        jacobian[:, i] = held((constraints.rows(nudged) - rows) / nudge)
    return rows, jacobian


@routine
def _retreat(
    constraints: Constraints, wanted: Array, u: Array, candidates: Array
) -> tuple[Array, bool]:
    """From the nearest safe candidate, as far towards u as is safe; u itself if there is none."""
    best, nearest, slack = u.copy(), np.inf, by_precision(*_SLACK)
    for k in range(len(candidates)):
        distance = ((candidates[k] - wanted) ** 2).sum()
        if distance < nearest and _violation(constraints, candidates[k]) <= slack:
            best, nearest = candidates[k], distance
    if nearest == np.inf:
        return u, False
    for _ in range(by_precision(*_BISECTIONS)):
        middle = (best + u) / 2
        if _violation(constraints, middle) <= slack:
            best = middle
        else:
            u = middle
    return best, True
