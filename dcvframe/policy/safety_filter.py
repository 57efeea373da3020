"""The safety filter: the nearest input that keeps the constraints. `c/filter.c` does the same."""

import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..signals.ports import Ports
from ..signals.window import Window
from .online_solver import spread_points
from .prediction import Outlook, Prediction

_SLACK = 1e-9
_DIFFERENCE = 1e-6
_LINEARISATIONS = 10
_SWEEPS = 100
_BISECTIONS = 30
_BETTER = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Works in scaled inputs.

    Attributes:
        rates: The largest change of each input in one step, shape (n_u,); 2 is no limit.
        prediction: None if there are only rate limits.
    """

    ports: Ports
    window: Window
    rates: Array
    prediction: Prediction | None

    @functools.cached_property
    def candidates(self) -> Array:
        """The inputs that are tried where linearising finds no safe one."""
        n_u = len(self.rates)
        backups = self.prediction.backups if self.prediction else np.empty((0, n_u))
        return np.vstack([-np.ones(n_u), np.ones(n_u), backups, spread_points(7 * n_u, n_u)])

    def apply(self, window: Array, wanted: Array, last: Array | None) -> tuple[Array, bool]:
        """The filtered input, and whether it is safe. Rate limits count from the `last` input."""
        box = np.outer([-1, 1], np.ones(len(wanted)))
        if last is not None:
            box = np.array([last - self.rates, last + self.rates]).clip(-1, 1)
        start = u = wanted.clip(*box)
        if self.prediction is None:
            return u, True
        outlook = Outlook(self.prediction, self.ports, self.window, window, self.rates)
        if (before := outlook.violation(u)) <= _SLACK:
            return u, True
        for _ in range(_LINEARISATIONS):
            u, previous = _project(outlook, wanted, u, box), u
            if np.abs(u - previous).max() < 1e-8:
                break
        if (after := outlook.violation(u)) <= _SLACK:
            return u, True
        nearer = u if after < _BETTER * before else start
        return _retreat(outlook, wanted, nearer, self.candidates.clip(*box))


def _project(outlook: Outlook, wanted: Array, u: Array, box: Array) -> Array:
    """The point nearest to `wanted` that keeps the constraints as linearised at u.

    Dykstra's alternating projections find it with no solver and a known amount of work.
    """
    rows, nudges = outlook.excess(u), np.where(u > 0, -_DIFFERENCE, _DIFFERENCE)
    slopes = np.column_stack([outlook.excess(u + each) - rows for each in np.diag(nudges)]) / nudges
    sizes = (slopes**2).sum(axis=1)
    v, cut, pushed = wanted.copy(), np.zeros(len(u)), np.zeros(len(rows))
    for _ in range(_SWEEPS):
        change = 0.0
        for row in np.flatnonzero(sizes >= 1e-14):
            push = max((rows[row] + slopes[row] @ (v - u)) / sizes[row], -pushed[row])
            pushed[row] += push
            change += abs(push) * np.sqrt(sizes[row])
            v -= push * slopes[row]
        inside = (v + cut).clip(*box)
        change += np.abs(inside - v).sum()
        v, cut = inside, v + cut - inside
        if change < 1e-13:
            break
    return v


def _retreat(outlook: Outlook, wanted: Array, u: Array, candidates: Array) -> tuple[Array, bool]:
    """From the nearest safe candidate, as far towards u as is safe; else the least unsafe input."""
    amounts = np.array([outlook.violation(each) for each in candidates])
    safe = candidates[amounts <= _SLACK]
    if not len(safe):
        least = outlook.violation(u)
        for candidate, amount in zip(candidates, amounts, strict=True):
            if amount < _BETTER * least:
                u, least = candidate, amount
        return u, False
    best = safe[((safe - wanted) ** 2).sum(axis=1).argmin()]
    for _ in range(_BISECTIONS):
        middle = (best + u) / 2
        best, u = (middle, u) if outlook.violation(middle) <= _SLACK else (best, middle)
    return best, True
