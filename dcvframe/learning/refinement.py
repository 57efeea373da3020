"""Rounds of closed-loop runs, corrections and training, until the gap is small enough."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveInt

from ..data.dataset import Dataset
from ..evaluation.correction import with_better_optima
from ..evaluation.mpc import MPC, affordable_runs
from ..evaluation.performance import BROKEN, Performance, evaluate
from ..evaluation.reference import Reference
from ..evaluation.settings import EvaluationSettings
from ..execution.budget import Budget
from ..loop.runs import run_all
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios, random_stream
from ..policy.policy import Policy
from ..signals.estimator import is_fully_measured
from ..signals.window import Window
from ..solving.global_search import search_globally, solve_from_known
from ..solving.multistart import is_large
from ..solving.ocp_solver import OCPSolver
from ..solving.warm_starts import solve_scenarios
from . import weak_spots
from .corrections import Corrector
from .trainer import Trainer
from .tuning import Stage, Tuner

_TRIED = 8  # runs for each one that is solved, where there are many modes
# A first design that loses this much, in percent, has missed jumps if this share has several modes.
_MISSED_JUMPS, _OFTEN = 0.25, 0.1
_MORE = 4  # times the scenarios, where there are many modes
_WORTH_GOING_ON, _WORTH_TUNING_ON = 0.8, 0.95  # of the gap, or the violation, before
_FEWEST, _SOLVES = 8, 4  # validation scenarios, and about the solves that each takes
_MOST_LOSS = 5.0  # in percent, that tuning expects to gain


@dataclass(frozen=True)
class RefinementSettings:
    """Refinement ends at its target, or when a round gains under a fifth."""

    rounds: Annotated[int, Field(ge=0, le=100), "The most rounds"]
    target_gap: Annotated[NonNegativeFloat, "In percent above what is attainable, in validation"]
    scenarios: Annotated[PositiveInt, "For validation; round n runs 2n times as many new ones"]
    tuning: Annotated[bool, "After the rounds, descend the closed-loop cost itself"] = True


@dataclass(frozen=True, eq=False)
class Round:
    """A policy, the data behind it, and how it did on the validation scenarios."""

    dataset: Dataset
    policy: Policy
    validation: Performance


@dataclass(frozen=True, eq=False)
class Design:
    """A policy and its part of `metrics.json`.

    It was trained on the `datasets` in turn, and then went through the `stages` of the `tuner`.
    """

    policy: Policy
    datasets: Sequence[Dataset]
    metrics: Mapping[str, Any]
    tuner: Tuner | None = None
    stages: Sequence[Stage] = ()


@dataclass(frozen=True)
class Refinement:
    """Its scenarios have random streams of their own, so the test scenarios play no part.

    `plant` is the one that the policy runs on. The trainer's has its state measured if the DCV
    reads an estimate, and the aim is then what MPC attains with that estimate.
    """

    settings: RefinementSettings
    plant: Plant
    trainer: Trainer
    solver: OCPSolver
    evaluation: EvaluationSettings
    tail: float
    budget: Budget

    def run(
        self, dataset: Dataset, policy: Policy, with_many_modes: Callable[[], Dataset]
    ) -> Design:
        """The best round's policy, tuned if that helps, with the `validation` metrics."""
        first, mpc = self._first(dataset, policy)
        if self._has_missed_jumps(first, mpc) and (dataset := with_many_modes()).many_modes:
            first, mpc = self._first(dataset, self.trainer.fit(dataset))
        tuner = self._tuner(first) if is_large(self.plant) else None
        rounds = self._rounds(first, mpc, self._most_rounds(first, tuner))
        tolerance = self.evaluation.tolerance
        best = self._best(rounds, mpc, to_tune=bool(tuner and any(tuner.lengths())))
        scores = {str(i): each.validation.score(tolerance) for i, each in enumerate(rounds)}
        datasets = [each.dataset for each in rounds[: rounds.index(best) + 1]]
        if not (tuner and best.dataset is first.dataset):
            tuner = self._tuner(best)
        best, stages = self._tuned(best, tuner, mpc) if tuner else (best, [])
        mpc = mpc and replace(mpc, reference=best.validation.reference)
        metrics = {
            "score": best.validation.score(tolerance),
            "loss_percent": best.validation.loss_percent,
            "gap_percent": 100 * best.validation.gap,
            "attainable_percent": mpc.loss_percent if mpc else None,
            "worst_violation": best.validation.violation,
            "target_percent": self.settings.target_gap,
            "reached": self._rank(best.validation, mpc)[1] <= self.settings.target_gap,
            "rounds": len(rounds) - 1,
            "score_by_round": scores,
            "tuning_steps": sum(each.iterations for each in stages),
        }
        return Design(best.policy, datasets, {"validation": metrics}, tuner, stages)

    def _best(self, rounds: list[Round], mpc: Performance | None, *, to_tune: bool) -> Round:
        """Tuning mends constraints, however much they are broken, and gains more on a later law."""
        ranks = [self._rank(each.validation, mpc) for each in rounds]
        failed, score = min(ranks)
        if to_tune and score >= BROKEN and ranks[-1][0] == failed:
            return rounds[-1]
        return rounds[ranks.index((failed, score))]

    def _tuner(self, of: Round) -> Tuner | None:
        """None if tuning is not wanted, or does not apply to such a policy."""
        tuner = Tuner(
            plant=self.trainer.plant,
            law=of.policy.law,
            samples=of.dataset.samples,
            cost=of.validation.typical_cost,
            seed=self.trainer.seed,
            workers=self.trainer.workers,
            infeasible=bool(of.dataset.counts.infeasible),
            back_off=self.trainer.around.back_off,
        )
        wanted = self.settings.tuning and self._is_refined(of.dataset) and tuner.cost > 0
        return tuner if wanted and tuner.takes(of.policy) else None

    def _most_rounds(self, first: Round, tuner: Tuner | None) -> int:
        """On a large problem a round takes minutes, and gains far less than the `tuner` does.

        A law that breaks constraints needs one, as tuning from there ends far too cautious.
        """
        if tuner and self._misses(first, None) and any(tuner.lengths()):
            return int(first.validation.score(self.evaluation.tolerance) >= BROKEN)
        return self.settings.rounds * self._is_refined(first.dataset)

    def _tuned(
        self, best: Round, tuner: Tuner, mpc: Performance | None
    ) -> tuple[Round, list[Stage]]:
        """In ever longer stages, each of which is kept only if the validation improves."""
        stages: list[Stage] = []
        if not self._misses(best, mpc):
            return best, stages
        for length in tuner.lengths():
            if not self.budget.allows(
                "tuning", "design", seconds=tuner.seconds(length), solves=len(best.validation.runs)
            ):
                break
            loss = min(self._rank(best.validation, mpc)[1], _MOST_LOSS) / 100
            stage = Stage(iterations=length, loss=loss * tuner.cost)
            policy = tuner.tuned(best.policy, stage, self.trainer)
            tested = self._tested(policy, best.validation.reference, [best.validation])
            before, after = (self._rank(each, mpc) for each in tested)
            if after < before:
                best, stages = Round(best.dataset, policy, tested[1]), [*stages, stage]
            else:
                best = replace(best, validation=tested[0])
            if not self._misses(best, mpc) or after[1] > _WORTH_TUNING_ON * before[1]:
                break
        return best, stages

    def _misses(self, latest: Round, mpc: Performance | None) -> bool:
        return self._rank(latest.validation, mpc)[1] > self.settings.target_gap

    def _rank(self, validation: Performance, mpc: Performance | None) -> tuple[int, float]:
        """Fewer failed runs first; then kept constraints, and then the gap, both beyond MPC's."""
        failed = sum(not run.finished for run in validation.runs)
        tolerance = self.evaluation.tolerance
        if mpc is None:
            return failed, validation.score(tolerance)
        attainable = replace(mpc, reference=validation.reference).loss_percent
        return failed, validation.score(tolerance + 1.5 * mpc.violation) - attainable

    def _first(self, dataset: Dataset, policy: Policy) -> tuple[Round, Performance | None]:
        """Also MPC on the same scenarios, where that may show that the target is out of reach."""
        count = self.settings.scenarios * (_MORE if dataset.many_modes else 1)
        share = self.budget.left("design") / 4
        count = self.budget.count("validation scenarios", count, _FEWEST, share, _SOLVES)
        [tested], mpc = self._tested(policy, self._reference(dataset, count, "validation")), None
        missed = self._rank(tested, None)[1] > self.settings.target_gap
        # With many modes, MPC's solves are local and far from what can be attained.
        if (
            missed
            and self._is_estimated
            and not dataset.many_modes
            and self.evaluation.mpc is not False
            and (self.evaluation.mpc or count <= affordable_runs(self.plant))
            and self.budget.allows("MPC", "design", solves=2 * count * self.plant.horizon.steps)
        ):
            solving = MPC(self.trainer.plant, self.solver, policy, self.evaluation.starts)
            mpc = evaluate(solving, tested.reference, self.trainer.workers)
        return Round(dataset, policy, tested), mpc if mpc and mpc.score(math.inf) < BROKEN else None

    @property
    def _is_estimated(self) -> bool:
        observer = self.trainer.around.observer
        window = Window.of(self.plant, delay=observer.delay if observer else 0)
        return self.plant is not self.trainer.plant and not is_fully_measured(self.plant, window)

    def _is_refined(self, dataset: Dataset) -> bool:
        """A static map has no closed loop, and a user's table is not to be mixed with optima."""
        return self.plant.horizon.steps > 1 and bool(dataset.scenarios and self.settings.rounds)

    def _has_missed_jumps(self, first: Round, mpc: Performance | None) -> bool:
        dataset, counts = first.dataset, first.dataset.counts + first.validation.reference.counts
        lost = first.validation.loss_percent - (mpc.loss_percent if mpc else 0)
        return (
            self._is_refined(dataset)
            and not dataset.many_modes
            and is_fully_measured(self.trainer.plant, dataset.window)
            and counts.multimodal >= _OFTEN * counts.solved
            and lost > max(_MISSED_JUMPS, self.settings.target_gap)
            and self.budget.allows(
                "the design for jumps", "design", solves=_TRIED * _SOLVES * counts.solved
            )
        )

    def _rounds(self, first: Round, mpc: Performance | None, most: int) -> list[Round]:
        """The first one, and then more for as long as that helps."""
        rounds, dataset, policy = [first], first.dataset, first.policy
        for number in range(1, most + 1):
            if not self._misses(rounds[-1], mpc):
                break
            solves = 2 * number * self.settings.scenarios * (_SOLVES + 2)
            training = 2 * self.trainer.seconds if self.budget.minutes else 0
            # Half of the time is kept for tuning, which often gains more.
            if not self.budget.allows(
                "rounds of refinement", "design", seconds=training, solves=2 * solves
            ):
                break
            dataset = self._grown(dataset, policy, number)
            policy = self.trainer.fit(dataset, policy)
            earlier = [each.validation for each in rounds]
            *earlier, latest = self._tested(policy, earlier[0].reference, earlier)
            rounds = [replace(r, validation=v) for r, v in zip(rounds, earlier, strict=True)]
            rounds.append(Round(dataset, policy, latest))
            before, after = (self._rank(each, mpc)[1] for each in (earlier[-1], latest))
            if min(before, after) > BROKEN:
                before, after = before - BROKEN, after - BROKEN
            # With many modes a few starts decide the gap, so one round's gain says little.
            if after > _WORTH_GOING_ON * before and not dataset.many_modes:
                break
        return rounds

    def _grown(self, dataset: Dataset, policy: Policy, number: int) -> Dataset:
        known, seed, workers = self.trainer.plant, self.trainer.seed, self.trainer.workers
        corrector = Corrector(known, self.solver, self.evaluation.starts, self.tail, workers)
        count, tolerance = 2 * number * self.settings.scenarios, self.evaluation.tolerance
        rng, purpose = random_stream(seed, "weak spots", number), f"round {number}"
        if not (dataset.many_modes or self._is_estimated):
            [probes] = self._tested(policy, self._reference(dataset, count, purpose))
            spots = weak_spots.beside_optima(probes, self.tail, tolerance, rng)
            return corrector.corrected(dataset, spots, probes.reference)
        worst = _MORE * self.settings.scenarios
        tried = draw_scenarios(
            self.plant, _TRIED * worst if dataset.many_modes else count, "sobol", seed, purpose
        )
        runs = list(zip(tried, run_all(self.plant, policy, tried, workers), strict=True))
        if dataset.many_modes:
            spots = weak_spots.above_the_prediction(
                known, policy.law, runs, worst, self.tail, tolerance, rng
            )
        else:
            spots = weak_spots.far_from_the_data(known, policy.law, runs, dataset.samples, rng)
        return corrector.corrected(dataset, spots)

    def _reference(self, dataset: Dataset, count: int, purpose: str) -> Reference:
        plant, solver, workers = self.plant, self.solver, self.trainer.workers
        tried = draw_scenarios(plant, count, "sobol", self.trainer.seed, purpose)
        starts = self.evaluation.starts
        if known := list(dataset.optima.values()):
            found = solve_from_known(plant, solver, tried, workers, known, starts)
            found = search_globally(plant, solver, tried, found, workers, known)
        else:
            # The search for other modes is brief if the dataset's own has found none.
            pilot = 4 if dataset.scenarios and not dataset.counts.multimodal else 16
            found = solve_scenarios(
                plant, solver, tried, workers, starts=starts, pilot=pilot, patient=True
            )
        return Reference.of(plant, solver, tried, found, workers)

    def _tested(
        self, policy: Policy, reference: Reference, earlier: Sequence[Performance] = ()
    ) -> list[Performance]:
        """The `earlier` performances and this policy's, against the best optima now known."""
        workers = self.trainer.workers
        performances = [*earlier, evaluate(policy, reference, workers)]
        return with_better_optima(performances, self.evaluation.tolerance, workers)
