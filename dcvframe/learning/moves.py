"""The moves of a design: solve more, add heads, or descend the closed-loop cost."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt

from ..data.dataset import Dataset
from ..execution.budget import Budget
from ..execution.decisions import decided
from ..execution.work import count_work, measured
from ..loop.runs import run_all
from ..plant.scenarios import draw_scenarios, random_stream
from .candidates import Candidate, Fit
from .corrections import Corrector
from .descent import Descent, Stage
from .trainer import Trainer
from .validation import SCENARIOS, Rank, Trial, Validation
from .weak_spots import weak_spots

_TRIED, _SPOTS = 8, 3  # runs for each one that is solved, and solves in that one
_FEWEST_RUNS = 4
_MORE = 4  # times the scenarios, for a law with several branches
_OFF_BRANCH = 0.3  # of the loss; if that much is on other branches, the law may get more heads
_FOR_JUMPS = 1.7  # times the design's usual work, since only solves can place them
_FOR_SOLVES = 0.15  # of the design's work, in one move
_ITERATIONS, _GROWTH, _FEWEST = 400, 3, 50  # of the first descent; of each later one; of any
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
        trial: The best candidate's; None while it is being validated.
        latest: Where descent goes on: the best, or a result that is only not yet safe enough.
        dataset: All that has been solved, whether the law trained on it was kept or not.
        fitting: The counted seconds of the last training, and `checking` of the last validation.
        caution: How many descents have ended with a broken constraint.
        boldness: Of the next descent; it falls after one that did harm.
        heads_failed: Whether they did harm, so that runs off their path are merely poor ones.
        rounds: How often more has been solved.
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
    trial: Trial | None = None
    checking: float = 0.0
    caution: int = 0
    boldness: float = 1.0
    rounds: int = 0
    heads_failed: bool = False

    @property
    def rank(self) -> Rank:
        assert self.trial
        return self.validation.rank(self.trial)

    @property
    def off_branch(self) -> float:
        may_jump = self.dataset.optima and not self.heads_failed
        return self.validation.off_branch(self.trial) if self.trial and may_jump else 0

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

    def descended(self, start: Candidate, iterations: int) -> Candidate:
        assert self.descent
        loss = min(max(self.rank.excess, 0), _MOST_LOSS) if self.rank.is_sound else _MOST_LOSS
        stage = Stage(iterations, loss / 100 * self.descent.cost, self.caution, self.boldness)
        return start.descended(stage, self.trainer, self.descent)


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
    def _heads(self) -> bool:
        return self._at.best.fit.heads

    def promise(self) -> float:
        """With heads it places the jumps, which descent cannot. Without, descent supersedes it."""
        at = self._at
        if self._heads:
            return min(self.gain, _gain_by_removing(at.off_branch))
        return min(self.gain, _gain_by_removing(1 - at.off_branch)) * (not at.best.has_descended)

    def seconds(self) -> float:
        at = self._at
        if at.rounds >= at.settings.rounds:
            return math.inf
        seconds = self._count * self._for_a_run + at.fitting
        seconds += _ITERATIONS * _FIRST_GUESS * at.best.has_descended
        return seconds if at.budget.allows("more solves", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at, count = self._at, self._solve()
        with measured() as meter:
            candidate = at.best.fitted(Fit(at.dataset, self._heads), at.trainer)
        at.fitting = meter.seconds
        if at.best.has_descended and at.descent:
            candidate = at.descended(candidate.ready_to_descend(at.trainer), _ITERATIONS)
        return f"{count} more solves", candidate

    def start_over(self) -> None:
        self.gain = 1.0

    @property
    def _for_a_run(self) -> float:
        """The global search takes about as long again as the solves."""
        return _SPOTS * self._at.budget.solve_seconds * (2 if self._at.dataset.optima else 1)

    @property
    def _count(self) -> int:
        at = self._at
        wanted = (at.rounds + 1) * (at.settings.scenarios or SCENARIOS) * _MORE**self._heads
        seconds = min(_FOR_SOLVES * at.budget.design_seconds, at.left - at.fitting)
        return max(min(wanted, _FEWEST_RUNS), min(wanted, int(seconds / self._for_a_run)))

    def _solve(self) -> int:
        at, count = self._at, self._count
        trainer, policy, plant = at.trainer, at.best.policy, at.validation.plant
        at.rounds += 1
        tried = draw_scenarios(plant, _TRIED * count, "sobol", trainer.seed, f"round {at.rounds}")
        runs = list(zip(tried, run_all(plant, policy, tried, trainer.workers), strict=True))
        rng, tolerance = (
            random_stream(trainer.seed, "weak spots", at.rounds),
            at.validation.tolerance,
        )
        spots = weak_spots(
            trainer.plant, policy.law, runs, at.dataset.samples, count, tolerance, rng
        )
        at.dataset = at.corrector.corrected(at.dataset, spots)
        return len(spots)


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
        solving = self._count * self._for_a_run * (at.rounds < at.settings.rounds)
        seconds = solving + 2 * at.fitting + _COMPILING
        return seconds if at.budget.allows("more heads", "design", seconds=seconds) else math.inf

    def make(self) -> tuple[str, Candidate]:
        at, self._made = self._at, True
        reason = f"{100 * at.off_branch:.0f} % of the loss is in runs that miss their best branch"
        decided("heads", "the model is asked for several", reason)
        count = self._solve() if at.rounds < at.settings.rounds else 0
        at.validate_anew(_MORE)  # a few starts decide the gap of such a law
        count_work(_COMPILING)
        at.budget.extension = _FOR_JUMPS
        with measured() as meter:
            candidate = at.best.fitted(Fit(at.dataset, heads=True), at.trainer)
        at.fitting = meter.seconds
        return f"{count} more solves and several heads", candidate


class Descending(Move):
    """Each descent is longer than the last. Before the first, the model may widen its network."""

    gain, _iterations = 1.5, _ITERATIONS

    def promise(self) -> float:
        at = self._at
        return (
            min(self.gain, _gain_by_removing(1 - at.off_branch)) if at.rank.is_sound else self.gain
        )

    def seconds(self) -> float:
        at = self._at
        if not at.descent:
            return math.inf
        if not at.descent.takes(at.latest.policy):
            decided("descent", "none", "the DCV does not give its roots in closed form")
            return math.inf
        setup, each = _COMPILING, _FIRST_GUESS
        if at.latest.has_descended:
            setup, each = 0, at.descent.seconds(at.latest.policy, at.trainer)
        least = setup + each * max(_FEWEST, self._iterations // _GROWTH**2) + at.checking
        if not at.budget.allows("tuning", "design", seconds=least):
            return math.inf
        return min(setup + self._iterations * each, at.left)

    def make(self) -> tuple[str, Candidate]:
        at, start = self._at, self._at.latest
        assert at.descent
        count_work(_COMPILING * (not start.has_descended))
        start = start.ready_to_descend(at.trainer)
        each = at.descent.seconds(start.policy, at.trainer)
        if math.isinf(each):
            decided("descent", "none", "the closed loop cannot be compiled")
            at.descent = None
            return "no descent", start
        # One long descent gains more than two short ones, where there is far to go.
        fitting, is_far = at.left / each, at.rank.excess > _FAR * at.settings.target_gap
        is_last = fitting < self._iterations * (_GROWTH if is_far else 1)
        iterations = _FEWEST * max(1, int((fitting if is_last else self._iterations) / _FEWEST))
        self._iterations *= _GROWTH
        return f"{iterations} steps of descent", at.descended(start, iterations)

    def start_over(self) -> None:
        self.gain, self._iterations = Descending.gain, _ITERATIONS


def _gain_by_removing(share: float) -> float:
    """Of the loss, but for a tenth of that share."""
    return -math.log(1 - 0.9 * share)
