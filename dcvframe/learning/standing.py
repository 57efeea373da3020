"""Where a design stands between its moves."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt

from ..data.dataset import Dataset
from ..execution.budget import Budget
from ..execution.work import measured
from ..plant.scenarios import Scenario
from .candidates import Candidate, Fit
from .corrections import Corrector
from .descent import Descent, Stage
from .hedging import Hedging
from .trainer import Trainer
from .validation import Rank, Trial, Validation

_MOST_LOSS = 5.0  # in percent, that a descent expects to gain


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
        shortfall: The margin that they have lacked for a risk, in all.
        boldness: Of the next descent; it falls after one that did harm.
        descent_harmed: Whether one did.
        is_astray: As for a `Stage`, or since whole runs have ruined the law. It ends with the
            first descent that gains nothing.
        rehearsal_pays: Whether the last `descent` before `hedging` called for another.
        heads_tried: Whether a law with several has been trained.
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
    shortfall: float = 0.0
    boldness: float = 1.0
    rounds: int = 0
    descent_harmed: bool = False
    is_astray: bool = False
    rehearsal_pays: bool = False
    heads_tried: bool = False
    heads_failed: bool = False
    one_miss: float = 0.0
    for_a_spot: float = 0.0

    @property
    def rank(self) -> Rank:
        assert self.trial
        return self.validation.rank(self.trial)

    @property
    def unseen(self) -> float:
        """The points that validation may hide: one miss, halved by each further fit with heads.

        Without heads, that holds only until they have been tried."""
        if fits := sum(isinstance(each, Fit) and each.heads for each in self.best.steps):
            return self.one_miss / 2.0 ** (fits - 1)
        return 0.0 if self.heads_tried else self.one_miss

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
        care = self.caution, self.boldness, self.failures, self.is_astray, self.shortfall
        return start.descended(
            Stage(descent, iterations, loss / 100 * descent.cost, *care), self.trainer
        )
