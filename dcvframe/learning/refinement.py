"""Rounds of closed-loop runs, corrections and training, until the gap is small enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveInt

from ..data.dataset import Dataset
from ..evaluation.correction import with_better_optima
from ..evaluation.performance import BROKEN, Performance, evaluate
from ..evaluation.reference import Reference
from ..evaluation.settings import EvaluationSettings
from ..plant.scenarios import draw_scenarios
from ..policy.policy import Policy
from ..solving.global_search import search_globally, solve_from_known
from ..solving.ocp_solver import OCPSolver
from ..solving.warm_starts import solve_scenarios
from .corrections import corrected
from .trainer import Trainer
from .weak_spots import with_weak_spots

_MORE = 4  # times the scenarios, where there are many modes
_WORTH_GOING_ON = 0.8  # of the gap, or the violation, before the round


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

    def rank(self, tolerance: float) -> tuple[int, float]:
        """Fewer failed runs first; then kept constraints, and then the gap."""
        failed = sum(not run.finished for run in self.validation.runs)
        return failed, self.validation.score(tolerance)


@dataclass(frozen=True)
class Refinement:
    """Its scenarios have random streams of their own, so the test scenarios play no part."""

    settings: RefinementSettings
    trainer: Trainer
    solver: OCPSolver
    evaluation: EvaluationSettings
    tail: float

    def run(self, dataset: Dataset, policy: Policy) -> tuple[Policy, list[Dataset], dict[str, Any]]:
        """The best round's policy, the datasets that led to it, and the `validation` metrics."""
        rounds, tolerance = self._rounds(dataset, policy), self.evaluation.tolerance
        best = min(rounds, key=lambda each: each.rank(tolerance))
        scores = {str(i): each.validation.score(tolerance) for i, each in enumerate(rounds)}
        metrics = {
            "score": best.validation.score(tolerance),
            "loss_percent": best.validation.loss_percent,
            "gap_percent": 100 * best.validation.gap,
            "worst_violation": best.validation.violation,
            "target_percent": self.settings.target_gap,
            "reached": best.validation.score(tolerance) <= self.settings.target_gap,
            "rounds": len(rounds) - 1,
            "score_by_round": scores,
        }
        return best.policy, [each.dataset for each in rounds[: rounds.index(best) + 1]], metrics

    def _rounds(self, dataset: Dataset, policy: Policy) -> list[Round]:
        """The given policy, and then each round's, for as long as that helps."""
        trainer, tolerance = self.trainer, self.evaluation.tolerance
        count = self.settings.scenarios * (_MORE if dataset.many_modes else 1)
        [first] = self._tested(policy, self._reference(dataset, count, "validation"))
        rounds = [Round(dataset, policy, first)]
        # A static map has no closed loop, and a user's own table is not to be mixed with optima.
        refined = trainer.plant.horizon.steps > 1 and bool(dataset.scenarios)
        for number in range(1, self.settings.rounds * refined + 1):
            if rounds[-1].validation.score(tolerance) <= self.settings.target_gap:
                break
            dataset = self._grown(dataset, policy, number)
            policy = trainer.fit(dataset, policy)
            earlier = [each.validation for each in rounds]
            *earlier, latest = self._tested(policy, earlier[0].reference, earlier)
            rounds = [replace(r, validation=v) for r, v in zip(rounds, earlier, strict=True)]
            rounds.append(Round(dataset, policy, latest))
            before, after = earlier[-1].score(tolerance), latest.score(tolerance)
            if min(before, after) > BROKEN:
                before, after = before - BROKEN, after - BROKEN
            # With many modes a few starts decide the gap, so one round's gain says little.
            if after > _WORTH_GOING_ON * before and not dataset.many_modes:
                break
        return rounds

    def _grown(self, dataset: Dataset, policy: Policy, number: int) -> Dataset:
        count, tolerance = self.settings.scenarios, self.evaluation.tolerance
        if dataset.many_modes:
            sizes: Any = {"count": _MORE * count, "tail": self.tail, "tolerance": tolerance}
            return with_weak_spots(dataset, policy, self.trainer, self.solver, **sizes)
        fresh = self._reference(dataset, 2 * number * count, f"round {number}")
        return corrected(
            dataset, self._tested(policy, fresh)[0], self.trainer, self.tail, tolerance
        )

    def _reference(self, dataset: Dataset, count: int, purpose: str) -> Reference:
        plant, workers = self.trainer.plant, self.trainer.workers
        tried = draw_scenarios(plant, count, "sobol", self.trainer.seed, purpose)
        if known := list(dataset.optima.values()):
            found = solve_from_known(plant, self.solver, tried, workers, known)
            found = search_globally(plant, self.solver, tried, found, workers, known)
            return Reference.of(plant, self.solver, tried, found, workers)
        # The search for other modes is brief if the dataset's own has found none.
        first = 4 if dataset.scenarios and not dataset.counts.multimodal else 16
        found = solve_scenarios(
            plant,
            self.solver,
            tried,
            workers,
            starts=self.evaluation.starts,
            pilot=first,
            patient=True,
        )
        return Reference.of(plant, self.solver, tried, found, workers)

    def _tested(
        self, policy: Policy, reference: Reference, earlier: Sequence[Performance] = ()
    ) -> list[Performance]:
        """The `earlier` performances and this policy's, against the best optima now known."""
        workers = self.trainer.workers
        performances = [*earlier, evaluate(policy, reference, workers)]
        return with_better_optima(performances, self.evaluation.tolerance, workers)
