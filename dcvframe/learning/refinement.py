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
    """See `conf/config.yaml`."""

    rounds: Annotated[int, Field(ge=0, le=100)]
    target_gap: NonNegativeFloat
    scenarios: PositiveInt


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

    def rounds(self, dataset: Dataset, policy: Policy) -> Iterator[Round]:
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
            probes = self._run(
                policy, self._reference(dataset, 2 * number * count, f"round {number}")
            )
            dataset = corrected(
                dataset, probes, self.solver, trainer.seed, trainer.workers, self.tail
            )
            policy = trainer.fit(dataset, policy)
            before, latest = latest, Round(dataset, policy, self._run(policy, validation))
            yield latest
            if latest.validation.score > _WORTH_GOING_ON * before.validation.score:
                return

    def metrics(self, rounds: list[Round], best: Round) -> dict[str, Any]:
        """The `validation` part of `metrics.json`."""
        return {
            "score": best.validation.score,
            "gap_percent": 100 * best.validation.gap,
            "target_percent": self.settings.target_gap,
            "reached": best.validation.score <= self.settings.target_gap,
            "rounds": len(rounds) - 1,
            "score_by_round": {str(i): each.validation.score for i, each in enumerate(rounds)},
        }

    def _reference(self, dataset: Dataset, count: int, purpose: str) -> Reference:
        plant, workers = self.trainer.plant, self.trainer.workers
        tried = draw_scenarios(plant, count, "sobol", self.trainer.seed, purpose)
        # The search for other modes is brief if the dataset's own has found none.
        pilot = 4 if dataset.scenarios and not dataset.counts.multimodal else 16
        found = solve_scenarios(plant, self.solver, tried, workers, starts=self.starts, pilot=pilot)
        return Reference.of(plant, tried, found)

    def _run(self, policy: Policy, reference: Reference) -> Performance:
        return evaluate(self.trainer.plant, policy, reference, self.trainer.workers)
