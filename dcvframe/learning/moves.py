"""The moves of a design: solve more, add heads, descend the closed-loop cost, or back off."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from ..base.arrays import Array
from ..data.dataset import Dataset
from ..execution.budget import Budget
from ..execution.decisions import decided
from ..execution.work import count_work, measured
from ..loop.accurate import Run
from ..loop.runs import run_all
from ..plant.scenarios import Scenario, draw_scenarios, random_stream
from .candidates import Candidate, Fit
from .corrections import Corrector
from .descent import Descent, Stage
from .hedging import Hedging
from .trainer import Trainer
from .validation import SCENARIOS, Rank, Trial, Validation
from .weak_spots import Spot, starts_of, weak_spots

_TRIED, _SPOTS = 8, 3  # runs for each one that is solved, and solves in that one
_FEWEST_RUNS = 4
_STARTS = 8  # further ones that a law with heads wants, for each run that is solved
_MORE = 4  # times the scenarios, for a law with several branches
_OFF_BRANCH = 0.3  # of the loss; if that much is on other branches, the law may get more heads
_NEAR_MISS = 0.02  # of a constraint's scale
_CLEAR = 1.5, 6  # times such a miss, in turn: the error may be larger than what it lets through
_FOR_SOLVES, _OVERRUN = 0.15, 1.3  # of the design's work, in one move; and times that at most
_ITERATIONS, _GROWTH, _FEWEST = 400, 3, 50  # of the first descent; of each later one; of any
_GENTLER = 4
_FAR = 10  # times the target
_MOST_LOSS = 5.0  # in percent, that a descent expects to gain
_COMPILING, _FIRST_GUESS = 10.0, 0.015  # seconds: for a law of a new shape, and of an iteration


@dataclass(frozen=True)
class RefinementSettings:
    """The improvement ends at its target, when no move promises enough, or when time is up."""

    rounds: Annotated[int, Field(ge=0, le=100), "The most times that more scenarios are solved"]
    target_gap: Annotated[NonNegativeFloat, "In percent above what is attainable, in validation"]
    scenarios: Annotated[
        PositiveInt | None,
        "Solved for validation, and n times as many in round n; null is 32, or fewer if slow",
    ]
    tuning: Annotated[bool, "Whether the closed-loop cost is descended"] = True


@dataclass(eq=False, kw_only=True)
class Standing:
    """Where a design stands, and what its moves work with.

    Attributes:
        descent: On the plant whose state is measured, which is the quicker.
        hedging: On the real loop, where that differs.
        trial: The best candidate's; None while it is being validated.
        latest: Where descent goes on: the best, or a result that is only not yet safe enough.
        dataset: All that has been solved, whether the law trained on it was kept or not.
        fitting: The counted seconds of the last training, and `checking` of the last validation.
        caution: How many descents have ended with a broken constraint.
        failures: The validation scenarios in which they did, for later descents to learn from.
        boldness: Of the next descent; it falls after one that did harm.
        descent_harmed: Whether one did.
        is_astray: As for a `Stage`, or since whole runs have ruined the law. It ends with the
            first descent that gains nothing.
        rehearsal_pays: Whether the last `descent` before `hedging` called for another.
        heads_failed: Whether they did harm, so that runs off their path are merely poor ones.
        one_miss: The points of the gap that a run on a wrong branch is worth in validation.
        rounds: How often more has been solved.
        for_a_spot: The counted seconds that each of the last round's solves took in all.
    """

    settings: RefinementSettings
    trainer: Trainer
    validation: Validation
    corrector: Corrector
    budget: Budget
    best: Candidate
    latest: Candidate
    dataset: Dataset
    fitting: float
    descent: Descent | None = None
    hedging: Hedging | None = None
    trial: Trial | None = None
    checking: float = 0.0
    caution: int = 0
    failures: tuple[Scenario, ...] = ()
    boldness: float = 1.0
    rounds: int = 0
    descent_harmed: bool = False
    is_astray: bool = False
    rehearsal_pays: bool = False
    heads_failed: bool = False
    one_miss: float = 0.0
    for_a_spot: float = 0.0

    @property
    def rank(self) -> Rank:
        assert self.trial
        return self.validation.rank(self.trial)

    @property
    def unseen(self) -> float:
        """The points that validation may hide: one miss, halved by each further fit."""
        fits = sum(isinstance(each, Fit) and each.heads for each in self.best.steps)
        return self.one_miss / 2 ** (fits - 1) if fits else 0.0

    @property
    def off_branch(self) -> float:
        if not (self.trial and self.dataset.optima) or self.heads_failed:
            return 0
        return self.validation.off_branch(self.trial, self.unseen)

    @property
    def left(self) -> float:
        """The seconds for a move, before its validation."""
        return self.budget.left("design") - self.checking

    def tried(self, candidate: Candidate) -> Trial:
        with measured() as meter:
            trial = self.validation.tried(candidate.policy)
        self.checking = meter.seconds
        return trial

    def validate_anew(self, times: int = 1) -> None:
        self.trial = None
        self.validation.solve(self.settings.scenarios, times, self.dataset, self.best.policy)
        self.trial = self.tried(self.best)

    @property
    def next_descent(self) -> Descent | None:
        """A law that falls short of MPC first takes the quicker one, for as long as that pays."""
        last = self.latest.last_descent
        is_done = last and not (last is self.descent and self.rehearsal_pays)
        if not self.hedging or self.hedging.errors or is_done:
            return self.hedging or self.descent
        return self.descent if self.falls_short else self.hedging

    @property
    def falls_short(self) -> bool:
        """Of MPC with the same estimator, which is all that imitation can reach."""
        excess = self.rank.excess - self.validation.room
        return bool(self.rank.failed) or excess > self.settings.target_gap

    def descended(self, start: Candidate, descent: Descent, iterations: int) -> Candidate:
        loss = min(max(self.rank.excess, 0), _MOST_LOSS) if self.rank.is_sound else _MOST_LOSS
        care = self.caution, self.boldness, self.failures, self.is_astray
        return start.descended(
            Stage(descent, iterations, loss / 100 * descent.cost, *care), self.trainer
        )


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


class MoreSolves(Move):
    """Solve where the policy does worst, and train on. A law that has descended does so again."""

    gain = 0.4

    @property
    def _start(self) -> Candidate:
        """Where descent has not helped, only more solves can show what new heads are worth."""
        at = self._at
        return at.latest if at.latest.fit.heads and not at.best.has_descended else at.best

    @property
    def _heads(self) -> bool:
        return self._start.fit.heads

    def promise(self) -> float:
        """With heads it places the jumps, which descent cannot. Without, descent supersedes it."""
        at = self._at
        if at.validation.room and not at.falls_short:
            return 0
        if self._heads:
            return min(self.gain, _gain_by_removing(at.off_branch))
        return min(self.gain, _gain_by_removing(1 - at.off_branch)) * (not at.best.has_descended)

    def seconds(self) -> float:
        at = self._at
        if at.rounds >= at.settings.rounds:
            return math.inf
        seconds = self._solving + at.fitting
        seconds += _ITERATIONS * _FIRST_GUESS * at.best.has_descended
        return seconds if at.budget.allows("more solves", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at, count = self._at, self._solve()
        with measured() as meter:
            candidate = self._start.fitted(Fit(at.dataset, self._heads), at.trainer)
        at.fitting = meter.seconds
        if descent := at.best.last_descent:
            candidate = at.descended(candidate.ready_for(descent, at.trainer), descent, _ITERATIONS)
        return f"{count} more solves", candidate

    def start_over(self) -> None:
        self.gain = 1.0

    @property
    def _for_a_run(self) -> float:
        """The global search takes about as long again as the solves."""
        at = self._at
        return _SPOTS * (at.for_a_spot or at.budget.solve_seconds * (1 + bool(at.dataset.optima)))

    @property
    def _plan(self) -> tuple[int, int]:
        """How many runs give weak spots, and how many further starts are solved.

        Those place the jumps of a law with heads. They are quick, since known tails lead near.
        """
        at, each = self._at, max(self._at.budget.solve_seconds, 1e-9)
        wanted = (at.rounds + 1) * (at.settings.scenarios or SCENARIOS) * _MORE**self._heads
        seconds = max(min(_FOR_SOLVES * at.budget.design_seconds, at.left - at.fitting), 0)
        starts = min(_STARTS * wanted, int(seconds / 2 / each)) * self._heads
        runs = int((seconds - starts * each) / self._for_a_run)
        return max(min(wanted, _FEWEST_RUNS), min(wanted, runs)), starts

    @property
    def _solving(self) -> float:
        runs, starts = self._plan
        return runs * self._for_a_run + starts * self._at.budget.solve_seconds

    def _solve(self) -> int:
        at, (runs, starts) = self._at, self._plan
        known, law, samples = at.trainer.plant, self._start.policy.law, at.dataset.samples
        at.rounds += 1
        rng = random_stream(at.trainer.seed, "weak spots", at.rounds)
        tried = self._runs(_TRIED * runs, "round")
        spots = weak_spots(known, law, tried, samples, runs, at.validation.tolerance, rng)
        with measured() as meter:
            count = self._add(at.corrector.corrected, spots, runs * self._for_a_run)
        at.for_a_spot = meter.seconds / max(count, 1)
        if starts:
            spots = starts_of(known, self._runs(starts, "starts"))
            count += self._add(at.corrector.filled, spots, starts * at.budget.solve_seconds)
        return count

    def _runs(self, count: int, purpose: str) -> list[tuple[Scenario, Run]]:
        at, plant = self._at, self._at.validation.plant
        drawn = draw_scenarios(plant, count, "sobol", at.trainer.seed, f"{purpose} {at.rounds}")
        runs = run_all(plant, self._start.policy, drawn, at.trainer.workers)
        return list(zip(drawn, runs, strict=True))

    def _add(
        self, added: Callable[[Dataset, list[Spot]], Dataset], spots: list[Spot], seconds: float
    ) -> int:
        """As many as take about that long: they can be far slower than the dataset's solves."""
        at, first = self._at, spots[: max(_SPOTS * _FEWEST_RUNS, len(spots) // 4)]
        with measured() as meter:
            at.dataset = added(at.dataset, first)
        affordable = _OVERRUN * seconds / max(meter.seconds, 1e-9) * len(first)
        if rest := spots[len(first) : int(affordable)]:
            at.dataset = added(at.dataset, rest)
        return len(first) + len(rest)


class MoreHeads(MoreSolves):
    """Once, where solves have found better branches than the policy takes."""

    gain, _made = 2.0, False

    @property
    def _heads(self) -> bool:
        return True

    def promise(self) -> float:
        share = self._at.off_branch
        return _gain_by_removing(share) if share > _OFF_BRANCH and not self._made else 0

    def seconds(self) -> float:
        at = self._at
        solving = self._solving * (at.rounds < at.settings.rounds)
        seconds = solving + 2 * at.fitting + _COMPILING
        return seconds if at.budget.allows("more heads", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at, self._made = self._at, True
        reason = f"{100 * at.off_branch:.0f} % of the loss is in runs that miss their best branch"
        decided("heads", "the model is asked for several", reason)
        count = self._solve() if at.rounds < at.settings.rounds else 0
        at.validate_anew(_MORE)  # a few starts decide the gap of such a law
        assert at.trial
        at.one_miss = at.validation.one_miss(at.trial)
        count_work(_COMPILING)
        with measured() as meter:
            candidate = at.best.fitted(Fit(at.dataset, heads=True), at.trainer)
        at.fitting = meter.seconds
        return f"{count} more solves and several heads", candidate


class Descending(Move):
    """Each descent is longer than the last. Before the first, the model may widen its network."""

    gain, _iterations = 1.5, _ITERATIONS

    def promise(self) -> float:
        """With heads, or once it has done harm, it is not expected to mend a run's branch."""
        at = self._at
        is_local = (at.descent_harmed or at.best.fit.heads) and at.rank.is_sound
        return min(self.gain, _gain_by_removing(1 - at.off_branch)) if is_local else self.gain

    def seconds(self) -> float:
        at = self._at
        if not (descent := at.next_descent):
            return math.inf
        if not descent.takes(at.latest.policy):
            decided("descent", "none", "the DCV does not give its roots in closed form")
            return math.inf
        setup, each = _COMPILING, _FIRST_GUESS
        if at.latest.last_descent is descent:
            setup, each = 0, descent.seconds(at.latest.policy, at.trainer)
        least = setup + each * max(_FEWEST, self._iterations // _GROWTH**2) + at.checking
        if not at.budget.allows("tuning", "design", seconds=least):
            return math.inf
        return min(setup + self._iterations * each, at.left)

    def make(self) -> tuple[str, Candidate]:
        at, start, descent = self._at, self._at.latest, self._at.next_descent
        assert descent
        count_work(_COMPILING * (start.last_descent is not descent))
        start = start.ready_for(descent, at.trainer)
        each = descent.seconds(start.policy, at.trainer)
        if math.isinf(each):
            decided("descent", "none", "the closed loop cannot be compiled")
            at.descent = at.hedging = None
            return "no descent", start
        # One long descent gains more than two short ones, where there is far to go.
        fitting, is_far = at.left / each, at.rank.excess > _FAR * at.settings.target_gap
        if descent is at.descent and at.rehearsal_pays:
            self._iterations = max(self._iterations, _GROWTH * _ITERATIONS)
        is_last = fitting < self._iterations * (_GROWTH if is_far else 1)
        if at.hedging and descent is at.descent and not at.rehearsal_pays:  # the rest is for that
            iterations = _FEWEST * max(1, int(min(_ITERATIONS, fitting / 2) / _FEWEST))
            return f"{iterations} steps of descent", at.descended(start, descent, iterations)
        iterations = _FEWEST * max(1, int((fitting if is_last else self._iterations) / _FEWEST))
        self._iterations *= _GROWTH
        name = f"{iterations} steps of descent" + " on the real loop" * (descent is at.hedging)
        return name, at.descended(start, descent, iterations)

    def start_over(self) -> None:
        self.gain, self._iterations = Descending.gain, _ITERATIONS

    def step_back(self) -> None:
        """After one that did harm, the next is as short as the first, and takes smaller steps."""
        self._iterations, self._at.boldness = _ITERATIONS, self._at.boldness / _GENTLER


class BackingOff(Move):
    """Where the filter only just misses a limit, its prediction errs by more than it allows for."""

    gain = 2.0

    def __init__(self, standing: Standing) -> None:
        super().__init__(standing)
        self._tries: Counter[Candidate] = Counter()

    def promise(self) -> float:
        return self.gain * bool(self._tries[self._at.best] < len(_CLEAR) and self._misses.any())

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


def _gain_by_removing(share: float) -> float:
    """Of the loss, but for a tenth of that share."""
    return -math.log(1 - 0.9 * share)
