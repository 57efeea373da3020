"""The safety filter: the nearest input that keeps the constraints."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Record, spread_points
from ..estimation.observer import Observer
from ..signals.ports import Ports
from ..signals.window import Window
from ..tape.routines import routine
from .guard import Guard, Predictor, next_step
from .nearest import least_unsafe, nearest_safe
from .plan import Expectation, Planner
from .repair import first_input

_CORNER_CHOICES = 2  # the worst corner may change with the input


class Request(NamedTuple):
    """A scaled input to filter.

    Attributes:
        box: The least and the most that each input can be now.
        holds: For how many steps each must then stay.
        span: The least and the most that each can be later.
    """

    wanted: Array
    box: Array
    holds: Array
    span: Array


@dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Works in scaled inputs.

    Attributes:
        rates: The largest rise of each input in one step, shape (n_u,); 2 is no limit.
        prediction: None if there are only rate limits.
        falls: The largest fall; None if it is as large as the rise.
    """

    ports: Ports
    window: Window
    rates: Array
    prediction: Guard | None
    falls: Array | None = None

    @property
    def moves(self) -> Array:
        """The largest fall and rise, shape (2, n_u)."""
        return np.array([self.rates if self.falls is None else self.falls, self.rates])

    @functools.cached_property
    def candidates(self) -> Array:
        """The inputs that are tried where linearising finds no safe one."""
        n_u = len(self.rates)
        return np.vstack([-np.ones(n_u), np.ones(n_u), spread_points(7 * n_u, n_u)])

    def blank_memory(self) -> dict[str, Array]:
        """What explains a step: the plan's inputs, and the back-off in each of its steps."""
        if not isinstance(guard := self.prediction, Guard):
            return {}
        plan = {"plan": np.zeros((guard.lookahead, len(self.rates)))} if guard.lookahead > 1 else {}
        return {**plan, "back_offs": np.zeros((guard.lookahead, len(guard.names)))}

    @routine
    def apply(
        self, memory: Record, observer: Observer | None, policy: Expectation, request: Request
    ) -> tuple[Array, bool]:
        """The filtered input, and whether it is safe. A plan starts as a run of the `policy`."""
        guard, (wanted, box, holds, span) = self.prediction, request
        u, kept, safe = wanted.clip(box[0], box[1]), True, True
        if not (guard and observer):
            return u, True
        predictor, planned = Predictor(guard, observer, self.ports), guard.lookahead > 1
        if planned:
            left = guard.horizon - self.window.age(memory["window"]) if guard.horizon else np.inf
            rates = np.where(np.arange(guard.lookahead)[:, None, None] < holds, 0.0, self.moves)
            planner = Planner.of(predictor, self.window, memory, rates.copy(), span)
            steps = int(np.clip(left, 1, guard.lookahead))
            plan = planner.run(np.zeros((len(rates), len(u))) + u, steps, policy)
            u, kept, cut = first_input(planner, plan, next_step(predictor, memory, u), box)
            if cut:
                return u, False
        aim = u if planned else wanted
        for _ in range(_CORNER_CHOICES):
            before, now = u, next_step(predictor, memory, u)
            u, safe = nearest_safe(now, aim, u, box, self.candidates)
            if not planned:
                memory["back_offs"] = now.back_offs
            if not safe or (u == before).all():
                break
        if not safe:  # a plan has weighed this step against the later ones
            u = aim if planned else self._least_unsafe(predictor, memory, wanted, box)
        return u, safe and kept

    def _least_unsafe(self, predictor: Predictor, memory: Record, u: Array, box: Array) -> Array:
        start = u.clip(box[0], box[1])
        return least_unsafe(next_step(predictor, memory, start), predictor.guard.weights, u, box)
