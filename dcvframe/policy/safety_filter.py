"""The safety filter: the nearest input that keeps the constraints. `c/filter.c` does the same."""

import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..signals.ports import Ports
from ..signals.window import Window
from .online_solver import spread_points
from .prediction import LookAhead, Prediction

SLACK = 1e-9
DIFFERENCE = 1e-6
LINEARISATIONS = 10
SWEEPS = 100
BISECTIONS = 30
BETTER = 1 - 1e-6
SETTLED, SWEPT, LEAST_SLOPE = 1e-8, 1e-13, 1e-14  # where linearising and projecting end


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

    def apply(
        self, window: Array, estimate: Array, wanted: Array, last: Array | None
    ) -> tuple[Array, bool]:
        """The filtered input, and whether it is safe. Rate limits count from the `last` input."""
        box = np.outer([-1, 1], np.ones(len(wanted)))
        if last is not None:
            box = np.array([last - self.rates, last + self.rates]).clip(-1, 1)
        start = u = wanted.clip(*box)
        if self.prediction is None:
            return u, True
        ahead = LookAhead(self, window, estimate)
        if (before := ahead.violation(u)) <= SLACK:
            return u, True
        for _ in range(LINEARISATIONS):
            u, previous = _project(ahead, wanted, u, box), u
            if np.abs(u - previous).max() < SETTLED:
                break
        if (after := ahead.violation(u)) <= SLACK:
            return u, True
        nearer = u if after < BETTER * before else start
        return _retreat(ahead, wanted, nearer, self.candidates.clip(*box))


def _project(ahead: LookAhead, wanted: Array, u: Array, box: Array) -> Array:
    """The point nearest to `wanted` that keeps the constraints as linearised at u.

    Dykstra's alternating projections find it with no solver and a known amount of work.
    """
    rows, nudges = ahead.rows(u), np.where(u > 0, -DIFFERENCE, DIFFERENCE)
    slopes = np.column_stack([ahead.rows(u + each) - rows for each in np.diag(nudges)]) / nudges
    sizes = (slopes**2).sum(axis=1)
    v, cut, pushed = wanted.copy(), np.zeros(len(u)), np.zeros(len(rows))
    for _ in range(SWEEPS):
        change = 0.0
        for row in np.flatnonzero(sizes >= LEAST_SLOPE):
            push = max((rows[row] + slopes[row] @ (v - u)) / sizes[row], -pushed[row])
            pushed[row] += push
            change += abs(push) * np.sqrt(sizes[row])
            v -= push * slopes[row]
        inside = (v + cut).clip(*box)
        change += np.abs(inside - v).sum()
        v, cut = inside, v + cut - inside
        if change < SWEPT:
            break
    return v


def _retreat(ahead: LookAhead, wanted: Array, u: Array, candidates: Array) -> tuple[Array, bool]:
    """From the nearest safe candidate, as far towards u as is safe; else the least unsafe input."""
    amounts = np.array([ahead.violation(each) for each in candidates])
    safe = candidates[amounts <= SLACK]
    if not len(safe):
        least = ahead.violation(u)
        for candidate, amount in zip(candidates, amounts, strict=True):
            if amount < BETTER * least:
                u, least = candidate, amount
        return u, False
    best = safe[((safe - wanted) ** 2).sum(axis=1).argmin()]
    for _ in range(BISECTIONS):
        middle = (best + u) / 2
        best, u = (middle, u) if ahead.violation(middle) <= SLACK else (best, middle)
    return best, True
