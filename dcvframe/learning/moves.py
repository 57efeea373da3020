"""A design's moves, and the two that need no solve: descending, and backing off."""

import math
from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from ..base.arrays import Array
from ..execution.decisions import decided
from ..execution.work import count_work
from .candidates import Candidate
from .standing import Standing

_NEAR_MISS = 0.02  # of a constraint's scale
_CLEAR = 1.5, 6  # times such a miss, in turn: the error may be larger than what it lets through
ITERATIONS, _GROWTH, _FEWEST = 400, 3, 50  # of the first descent; of each later one; of any
_GENTLER = 4
_FOR_A_STEP = 8  # the most weights for each step of descent that a design may take
_FAR = 10  # times the target
COMPILING, FIRST_GUESS = 10.0, 0.015  # seconds: for a law of a new shape, and of an iteration


class Move(ABC):
    """A gain is the logarithm of the factor by which a move shrinks what is wrong.

    Attributes:
        gain: What is hoped for at first, and then what the move has lately gained.
    """

    gain: float

    def __init__(self, standing: Standing) -> None:
        self._at = standing

    @abstractmethod
    def promise(self) -> float:
        """The gain to expect now."""

    @abstractmethod
    def seconds(self) -> float:
        """The counted work of the next try; infinite if there can be none."""

    @abstractmethod
    def make(self) -> tuple[str, Candidate]:
        """What was done, in words, and its result."""

    def start_over(self) -> None:  # noqa: B027 (optional on purpose)
        """The law has got heads, so what the move has gained so far says nothing."""


class Descending(Move):
    """Each descent is longer than the last. Before the first, the model may widen its network."""

    gain, _iterations = 1.5, ITERATIONS

    def promise(self) -> float:
        """With heads, or once it has done harm, it is not expected to mend a run's branch."""
        at = self._at
        is_local = (at.descent_harmed or at.best.fit.heads) and at.rank.is_sound
        return min(self.gain, gain_by_removing(1 - at.off_branch)) if is_local else self.gain

    def seconds(self) -> float:
        at = self._at
        if not (descent := at.next_descent):
            return math.inf
        if not descent.takes(at.latest.policy):
            decided("descent", "none", "the DCV does not give its roots in closed form")
            return math.inf
        setup, each = COMPILING, FIRST_GUESS
        if at.latest.last_descent is descent:
            setup, each = 0, descent.seconds(at.latest.policy, at.trainer)
        least = setup + each * max(_FEWEST, self._iterations // _GROWTH**2) + at.checking
        if not at.budget.allows("tuning", "design", seconds=least):
            return math.inf
        return min(setup + self._iterations * each, at.left)

    def make(self) -> tuple[str, Candidate]:
        at, start, descent = self._at, self._at.latest, self._at.next_descent
        assert descent
        count_work(COMPILING * (start.last_descent is not descent))
        start = start.ready_for(descent, at.trainer)
        each = descent.seconds(start.policy, at.trainer)
        if math.isinf(each):
            decided("descent", "none", "the closed loop cannot be compiled")
            at.descent = at.hedging = None
            return "no descent", start
        weights = sum(matrix.size for matrix in start.policy.law.weights.values())
        at.budget.for_the_network = each * weights / _FOR_A_STEP
        # One long descent gains more than two short ones, where there is far to go.
        fitting, is_far = at.left / each, at.rank.excess > _FAR * at.settings.target_gap
        if descent is at.descent and at.rehearsal_pays:
            self._iterations = max(self._iterations, _GROWTH * ITERATIONS)
        is_last = fitting < self._iterations * (_GROWTH if is_far else 1)
        if at.hedging and descent is at.descent and not at.rehearsal_pays:  # the rest is for that
            iterations = _FEWEST * max(1, int(min(ITERATIONS, fitting / 2) / _FEWEST))
            return f"{iterations} steps of descent", at.descended(start, descent, iterations)
        iterations = _FEWEST * max(1, int((fitting if is_last else self._iterations) / _FEWEST))
        self._iterations *= _GROWTH
        name = f"{iterations} steps of descent" + " on the real loop" * (descent is at.hedging)
        return name, at.descended(start, descent, iterations)

    def start_over(self) -> None:
        self.gain, self._iterations = Descending.gain, ITERATIONS

    def step_back(self) -> None:
        """After one that did harm, the next is as short as the first, and takes smaller steps."""
        self._iterations, self._at.boldness = ITERATIONS, self._at.boldness / _GENTLER


class BackingOff(Move):
    """Where the filter only just misses a limit, its prediction errs by more than it allows for."""

    gain = 2.0

    def __init__(self, standing: Standing) -> None:
        super().__init__(standing)
        self._tries: Counter[Candidate] = Counter()

    def promise(self) -> float:
        may_try = self._tries[self._at.best] < len(_CLEAR) and not self._at.validation.is_unfiltered
        return self.gain * bool(may_try and self._misses.any())

    def seconds(self) -> float:
        return 0 if self._at.budget.allows("more back-off", "design") else math.inf

    def make(self) -> tuple[str, Candidate]:
        best = self._at.best
        more = (_CLEAR[self._tries[best]] * self._misses).clip(max=2 * _NEAR_MISS)
        self._tries[best] += 1
        return "more back-off", best.backed_off(more)

    @property
    def _misses(self) -> Array:
        """The deepest of each guarded constraint; none if the law has any others to mend."""
        at = self._at
        assert at.trial
        guard, misses = at.best.policy.law.prediction, at.validation.misses(at.trial)
        names = guard.names if guard else ()
        are_near = all(name in names and each < _NEAR_MISS for name, each in misses.items())
        return np.array([misses.get(name, 0.0) * are_near for name in names])


def gain_by_removing(share: float) -> float:
    """Of the loss, but for a tenth of that share."""
    return -math.log(1 - 0.9 * share)
