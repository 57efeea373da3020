"""Rounds of closed-loop runs, corrections and training, until the gap is small enough."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveInt

from ..data.dataset import Dataset
from ..evaluation.performance import Performance, evaluate
from ..evaluation.reference import Reference
from ..plant.scenarios import draw_scenarios
from ..policy.policy import Policy
from ..solving.ocp_solver import OCPSolver
from ..solving.warm_starts import solve_scenarios
from .corrections import corrected
from .trainer import Trainer

_WORTH_GOING_ON = 0.8  # of the gap before the round


@dataclass(frozen=True)
class RefinementSettings:
    """Refinement ends at its target, or when a round gains under a fifth."""

    rounds: Annotated[int, Field(ge=0, le=100), "The most rounds"]
    target_gap: Annotated[NonNegativeFloat, "In percent, on the validation scenarios"]
    scenarios: Annotated[PositiveInt, "For validation; round n runs 2n times as many new ones"]


@dataclass(frozen=True, eq=False)
class Round:
    """A policy, the data behind it, and how it did on the validation scenarios."""

    dataset: Dataset
    policy: Policy
    validation: Performance

    @property
    def rank(self) -> tuple[int, float]:
        return sum(not run.finished for run in self.validation.runs), self.validation.score


@dataclass(frozen=True)
class Refinement:
    """Its scenarios have random streams of their own, so the test scenarios play no part."""

    settings: RefinementSettings
    trainer: Trainer
    solver: OCPSolver
    starts: int
    tail: float

    def run(self, dataset: Dataset, policy: Policy) -> tuple[Policy, list[Dataset], dict[str, Any]]:
        """The best round's policy, the datasets that led to it, and the `validation` metrics."""
        rounds, target = list(self._rounds(dataset, policy)), self.settings.target_gap
        best = min(rounds, key=lambda each: each.rank)
        metrics = {
            "score": best.validation.score,
            "gap_percent": 100 * best.validation.gap,
            "target_percent": target,
            "reached": best.validation.score <= target,
            "rounds": len(rounds) - 1,
            "score_by_round": {str(i): each.validation.score for i, each in enumerate(rounds)},
        }
        return best.policy, [each.dataset for each in rounds[: rounds.index(best) + 1]], metrics

    def _rounds(self, dataset: Dataset, policy: Policy) -> Iterator[Round]:
        """The given policy, and then each round's, for as long as that helps."""
        trainer, count = self.trainer, self.settings.scenarios
        validation = self._reference(dataset, count, "validation")
        latest = Round(dataset, policy, self._run(policy, validation))
        yield latest
        # A static map has no closed loop, and a user's own table is not to be mixed with optima.
        if trainer.plant.horizon.steps == 1 or not dataset.scenarios:
            return
        for number in range(1, self.settings.rounds + 1):
            if latest.validation.score <= self.settings.target_gap:
                return
            fresh = self._reference(dataset, 2 * number * count, f"round {number}")
            dataset = corrected(dataset, self._run(policy, fresh), self.solver, trainer, self.tail)
            policy = trainer.fit(dataset, policy)
            before, latest = latest, Round(dataset, policy, self._run(policy, validation))
            yield latest
            if latest.validation.score > _WORTH_GOING_ON * before.validation.score:
                return

    def _reference(self, dataset: Dataset, count: int, purpose: str) -> Reference:
        plant, workers = self.trainer.plant, self.trainer.workers
        tried = draw_scenarios(plant, count, "sobol", self.trainer.seed, purpose)
        # The search for other modes is brief if the dataset's own has found none.
        first = 4 if dataset.scenarios and not dataset.counts.multimodal else 16
        found = solve_scenarios(plant, self.solver, tried, workers, starts=self.starts, pilot=first)
        return Reference.of(plant, tried, found)

    def _run(self, policy: Policy, reference: Reference) -> Performance:
        return evaluate(self.trainer.plant, policy, reference, self.trainer.workers)
