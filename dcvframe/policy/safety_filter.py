"""The safety filter: the nearest input that keeps the constraints. `c/filter.c` does the same."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, Record
from ..signals.observer import Observer
from ..signals.ports import Ports
from ..signals.previews import foreseen
from ..signals.window import Window
from .guard import Guard, NextStep
from .held_inputs import HeldInputs, LookAhead
from .online_solver import spread_points
from .plan import Planner

_Rows: TypeAlias = Callable[[Array], Array]
SLACK = 1e-9
DIFFERENCE = 1e-6
LINEARISATIONS = 10
SWEEPS = 100
BISECTIONS = 30
CORNER_CHOICES = 2  # the worst corner may change with the input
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
    prediction: Guard | HeldInputs | None

    @functools.cached_property
    def candidates(self) -> Array:
        """The inputs that are tried where linearising finds no safe one."""
        n_u = len(self.rates)
        backups = getattr(self.prediction, "backups", np.empty((0, n_u)))
        return np.vstack([-np.ones(n_u), np.ones(n_u), backups, spread_points(7 * n_u, n_u)])

    def apply(
        self,
        memory: Record,
        observer: Observer | None,
        estimate: Array,
        wanted: Array,
        box: Array,
        holds: Array,
        policy: Callable[[int, Array, Array], Array],
    ) -> tuple[Array, bool]:
        """The filtered input, and whether it is safe.

        `policy` gives a plan's later inputs, once the first has stayed for its `holds` steps.
        """
        guard, u, kept = self.prediction, wanted.clip(*box), True
        if isinstance(guard, HeldInputs):
            return self._nearest(LookAhead(self, memory["window"], estimate).rows, wanted, u, box)
        if not (guard and observer):
            return u, True
        next_step = functools.partial(NextStep, guard, observer, self.ports, memory)
        if guard.lookahead > 1:
            left = guard.horizon - int(self.window.age(memory["window"]))
            steps = int(np.clip(left, 1, guard.lookahead)) if guard.horizon else guard.lookahead
            rates = np.where(np.arange(guard.lookahead)[:, None] < holds, 0, self.rates)
            known = functools.partial(foreseen, self.window, memory["window"])
            planner = Planner(guard, observer, self.ports, memory, box, rates, known)
            plan = planner.run(u, steps, policy)
            wanted, kept, conceded = planner.first_input(plan, next_step(u).margins)
            if conceded:
                return wanted, False
            u = wanted
        for _ in range(CORNER_CHOICES):
            before, (u, safe) = u, self._nearest(next_step(u).rows, wanted, u, box)
            if not safe or (u == before).all():
                break
        # With no safe input, the plan weighs this step against the later ones.
        return u if safe or guard.lookahead == 1 else wanted, safe and kept

    def _nearest(self, rows: _Rows, wanted: Array, u: Array, box: Array) -> tuple[Array, bool]:
        """The input nearest to `wanted` whose `rows` are at most zero, searched for from u."""
        if (before := _violation(rows, start := u)) <= SLACK:
            return u, True
        for _ in range(LINEARISATIONS):
            u, previous = _project(rows, wanted, u, box), u
            if np.abs(u - previous).max() < SETTLED:
                break
        if (after := _violation(rows, u)) <= SLACK:
            return u, True
        nearer = u if after < BETTER * before else start
        return _retreat(rows, wanted, nearer, self.candidates.clip(*box))


def _violation(rows: _Rows, u: Array) -> float:
    return float(rows(u).clip(min=0).sum())


def _project(ahead: _Rows, wanted: Array, u: Array, box: Array) -> Array:
    """The point nearest to `wanted` that keeps the constraints as linearised at u.

    Dykstra's alternating projections find it with no solver and a known amount of work.
    """
    rows, nudges = ahead(u), np.where(u > 0, -DIFFERENCE, DIFFERENCE)
    slopes = np.column_stack([ahead(u + each) - rows for each in np.diag(nudges)]) / nudges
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


def _retreat(ahead: _Rows, wanted: Array, u: Array, candidates: Array) -> tuple[Array, bool]:
    """From the nearest safe candidate, as far towards u as is safe; else the least unsafe input."""
    amounts = np.array([_violation(ahead, each) for each in candidates])
    safe = candidates[amounts <= SLACK]
    if not len(safe):
        least = _violation(ahead, u)
        for candidate, amount in zip(candidates, amounts, strict=True):
            if amount < BETTER * least:
                u, least = candidate, amount
        return u, False
    best = safe[((safe - wanted) ** 2).sum(axis=1).argmin()]
    for _ in range(BISECTIONS):
        middle = (best + u) / 2
        best, u = (middle, u) if _violation(ahead, middle) <= SLACK else (best, middle)
    return best, True
