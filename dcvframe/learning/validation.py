"""Judging the candidates of a design, on scenarios that are neither trained nor tested on."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array, Mask
from ..data.dataset import Dataset
from ..evaluation.correction import with_better_optima
from ..evaluation.mpc import MPC, seconds_for_a_run
from ..evaluation.performance import Performance, evaluate
from ..evaluation.reference import Reference, solve_reference
from ..evaluation.settings import EvaluationSettings
from ..execution.budget import Budget
from ..execution.decisions import decided
from ..execution.work import count_work, metered
from ..loop.batch import ClosedLoop
from ..loop.runs import recent_loop
from ..loop.step import FINISHED
from ..plant.model_errors import ModelErrors, with_declared_errors
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream, with_extremes
from ..plant.trajectory import limit_rows
from ..policy.policy import Policy, may_compile
from ..safety.constraint_rows import constraint_sizes
from ..solving.global_search import paths_differ
from ..solving.ocp_solver import OCPSolver
from .feasibility import ON_THE_EDGE, hopeless
from .regret import Costs, rare_loss
from .trainer import Trainer

SCENARIOS, _FEWEST = 32, 8  # that are solved
_SOLVES = 2, 9  # about, for each of them in a design; the second where end states are priced
_FOR_OPTIMA, _FOR_MPC, _FOR_RUNS = 0.12, 0.08, 0.016  # shares of the design's work
_FOR_A_VIOLATION = 1e4  # points of the gap, for the whole of a constraint's scale in every run
_NEAR = 0.5  # points of the gap
_HARDER = 3  # times: the most by which all the scenarios may cost MPC more than those it ran
_MORE_RUNS = 64  # at most, for each solved scenario that is asked for
_FAILURES, _FURTHER = 32, 8192
_ACCEPTED = 2.0  # in percent: a loss of MPC that is not worth the time to beat
_FOR_A_RISK, _RARE, _MOST_RUNS = 0.05, 12, 50_000  # of the work; runs, times the risk and at most
_OF_THE_RISK = 0.6  # the share of it that validation may show
_FLAWED, _WORST = 256, 30.0  # runs with the model's errors; the most typical costs that one loses
_Tried = tuple[Scenario, Mapping[str, float] | None]


class Rank(NamedTuple):
    """How a policy did.

    Attributes:
        failed: The share of runs that did not finish.
        violation: The mean of each run's worst, in its constraint's scale.
        excess: The gap in percent, less what is aimed at. With errors of the model, it is the mean
            of the gap without them and of that with them.
    """

    failed: float
    violation: float
    excess: float

    @property
    def is_sound(self) -> bool:
        return not (self.failed or self.violation)

    def beats(self, other: "Rank") -> bool:
        """Fewer failures win, then kept constraints, then the gap. Between two that both break
        constraints, a slightly smaller violation is not worth any gap."""
        own, theirs = (
            (each.failed, each.violation > 0, each.excess + _FOR_A_VIOLATION * each.violation)
            for each in (self, other)
        )
        return own < theirs


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy's runs on the solved scenarios, and its `violations` by name on the others.

    Those are in their constraints' scales, and None where a run failed. `for_errors` is by how
    many points of the gap the model's errors make runs dearer, with a price on their violations.
    """

    performance: Performance
    violations: Sequence[Mapping[str, float] | None]
    costs: Costs
    for_errors: float = 0.0

    @functools.cached_property
    def depths(self) -> Array:
        return np.array([_depth(each) for each in self.violations])


class Validation:
    """A few solved scenarios give the gap, and many more show failures and violations.

    Attributes:
        plant: The one that the policy runs on. The trainer's is the one that MPC solves.
        attainable: The gap in percent that the sensors allow, if that has been looked into.
        is_unfiltered: Whether the runs without a solve leave out the filter, which is for a law
            that learns to keep a risk alone. With the filter's plan, too few fit to show a risk.
    """

    def __init__(
        self,
        plant: Plant,
        trainer: Trainer,
        solver: OCPSolver,
        settings: EvaluationSettings,
        budget: Budget,
        risk: float | None = None,
    ) -> None:
        self.plant, self._trainer, self._solver = plant, trainer, solver
        self._settings, self._budget, self._workers = settings, budget, trainer.workers
        self.tolerance, self.risk, self.is_unfiltered = settings.tolerance, risk, False
        self._exact: list[Scenario] = []
        self._flawed: list[Scenario] = []
        self.attainable: float | None = None
        self._mpc: Performance | None = None
        self._others: list[Scenario] = []
        self._lost = np.zeros(0, bool)
        self._least: Costs | None = None
        self._sizes: Mapping[str, float] = {}
        self.reference: Reference

    def solve(self, wanted: int | None, times: int, dataset: Dataset, policy: Policy) -> None:
        """So many `times` the scenarios that are `wanted`. Trials from before no longer count."""
        plant, seed, budget = self.plant, self._trainer.seed, self._budget
        share = _FOR_OPTIMA * budget.design_seconds
        solves = _SOLVES[plant.horizon.kind == "infinite"]
        count = times * (wanted or SCENARIOS)
        solved = (
            count if wanted else budget.count("validation scenarios", count, _FEWEST, share, solves)
        )
        self.reference = solve_reference(
            plant,
            self._solver,
            draw_scenarios(plant, solved, "sobol", seed, "validation"),
            training=(),
            starts=self._settings.starts,
            workers=self._workers,
            known=list(dataset.optima.values()),
            policy=policy,
        )
        self._mpc = None  # its scenarios may be gone, but what it has shown stays
        self._least = None
        if not self._others and plant.horizon.steps > 1:
            samples = dataset.samples[:: 1 + len(dataset.samples) // 256]
            z = policy.law.features.estimate(samples.windows)
            self._sizes = constraint_sizes(self._trainer.plant, z, samples.u)
            most, share = _MORE_RUNS * count, _FOR_A_RISK if self.risk else _FOR_RUNS
            most = max(most, min(int(_RARE / self.risk), _MOST_RUNS)) if self.risk else most
            count = self._count(policy, most, share * budget.design_seconds)
            self._others = draw_scenarios(plant, count, "random", seed, "validation runs")
            self._lost = np.zeros(len(self._others), bool)

    def look_further(self, policy: Policy, seconds: float) -> int:
        """Run new scenarios for that long, and give how many fail or break a limit.

        Those join the others, and trials from before then no longer count.
        """
        count, purpose = self._count(policy, _FURTHER, seconds), f"runs after {len(self._others)}"
        drawn = with_extremes(self.plant, count, self._trainer.seed, purpose)
        pairs = zip(drawn, self._outcomes(policy, drawn)[1], strict=True)
        if broken := [each for each, violations in pairs if violations != {}]:
            self._others, self._least = self._others + broken, None
            self._lost = np.append(self._lost, np.zeros(len(broken), bool))
        return len(broken)

    def add_errors(self, errors: ModelErrors) -> None:
        """The limits must hold with the declared ones. Trials from before no longer count."""
        rng = random_stream(self._trainer.seed, "validation errors")
        feasible = [each for each, lost in zip(self._others, self._lost, strict=True) if not lost]
        self._exact = feasible[:_FLAWED] or list(self.reference.scenarios)
        self._flawed = errors.added(self._exact, rng, to_learn=True)
        self._others, self._least = with_declared_errors(self.plant, self._others, rng), None

    @property
    def hides_the_risk(self) -> bool:
        """Whether its runs are so few that the risk would break less than one."""
        return self.risk is not None and self.risk * len(self._others) < 1

    @property
    def room(self) -> float:
        """By how many points a law that hedges is hoped to beat MPC, which does not."""
        return max((self.attainable or 0) - (0 if self.risk else _ACCEPTED), 0)

    def tried(self, policy: Policy) -> Trial:
        """An optimum that it beats is solved again.

        One that finishes none of the solved runs is taken to fail in the others. Lost runs are
        slow, since the filter repairs each of their steps.
        """
        found = evaluate(policy, self.reference, self._workers, roughly=True)
        [found] = with_better_optima([found], self.tolerance, self._workers)
        costs: Array = np.zeros(len(self._others))
        violations: Sequence[Mapping[str, float] | None] = [None] * len(costs)
        if any(run.finished for run in found.runs):
            costs, violations = self._outcomes(policy, self._others)
        for_errors = self._for_errors(policy, found.typical_cost)
        sound = Costs(
            np.array([run.cost if run.keeps(self.tolerance) else np.nan for run in found.runs]),
            np.where([each == {} for each in violations], costs, np.nan),
        )
        trial = Trial(found, violations, sound, for_errors)
        self.reference, self._least = found.reference, sound.least(self._least)
        open_ones = np.where(self._lost, 0, trial.depths)
        self._lost |= hopeless(self.plant, self._solver, self._others, open_ones, self._workers)
        return trial

    def compare_with_mpc(self, policy: Policy, trial: Trial) -> None:
        """Find out what the sensors allow, on as many of the scenarios as the time does."""
        plant, budget, wanted = self.plant, self._budget, self._settings.mpc
        each = seconds_for_a_run(plant, budget.solve_seconds)
        count = len(self.reference.scenarios)
        if not wanted:
            count = min(count, int(_FOR_MPC * budget.design_seconds / each))
        if wanted is False or not count:
            slow = f"a run of MPC takes about {each:.2g} s"
            decided(
                "attainable gap", "unknown", "evaluation.mpc=false" if wanted is False else slow
            )
            return
        mpc = MPC(self._trainer.plant, self._solver, policy, self._settings.starts)
        with metered():  # its own count depends on which runs share a process
            found = evaluate(mpc, self.reference.first(count), self._workers)
        count_work(count * each)
        if all(run.finished for run in found.runs):
            self._mpc = found
            self.adjust_attainable(trial)
            reason = f"MPC with the same estimator loses that in {count} scenarios"
            decided("attainable gap", f"{found.loss_percent:.3g} %", reason)

    def current(self, trial: Trial) -> Performance:
        """Against the best optima now known."""
        return replace(trial.performance, reference=self.reference)

    def rare_loss(self, trial: Trial) -> float:
        """Against the cheapest runs now known."""
        return rare_loss(trial.costs, trial.costs.least(self._least), self.current(trial))

    def adjust_attainable(self, best: Trial) -> None:
        """MPC has run only the first scenarios. A policy that comes near it there shows how much
        harder or easier all of them are, unless it fails in the others."""
        if self._mpc:
            few = self.reference.first(count := len(self._mpc.runs))
            both = best.performance, self._mpc
            own, mpc = (Performance(few, each.runs[:count]).loss_percent for each in both)
            is_near = abs(own - mpc) < max(abs(mpc), _NEAR)
            scaled = min(self.current(best).loss_percent - own + mpc, _HARDER * mpc)
            self.attainable = max(0, scaled if is_near else mpc)

    def _counted(self, trial: Trial) -> list[_Tried]:
        """The runs from starts that the policy should be able to save.

        None counts as broken while they are clearly fewer than the risk allows.
        """
        every = zip(self._others, trial.violations, self._lost, strict=True)
        others = sorted(((s, v) for s, v, lost in every if not lost), key=lambda e: _depth(e[1]))
        others = others[: len(others) - math.ceil(ON_THE_EDGE * self._lost.sum())]
        solved = zip(self.reference.scenarios, trial.performance.runs, strict=True)
        found = [
            (s, self._scaled(r.violations) if r.finished else None) for s, r in solved
        ] + others
        is_too_many = sum(bool(v) for _, v in found) > self._allowed(len(found))
        return found if is_too_many else [(s, v and {}) for s, v in found]

    def _allowed(self, runs: int) -> int:
        return int(_OF_THE_RISK * (self.risk or 0) * runs)

    def shortfall(self, trial: Trial) -> float:
        """The further margin that would leave half as many runs broken as a risk allows."""
        depths = sorted((_depth(v or {}) for _, v in self._counted(trial)), reverse=True)
        return depths[self._allowed(len(depths)) // 2] if self.risk else 0.0

    def misses(self, trial: Trial) -> dict[str, float]:
        """Each broken constraint's deepest violation."""
        found: dict[str, float] = {}
        for _, each in self._counted(trial):
            found |= {name: max(depth, found.get(name, 0)) for name, depth in (each or {}).items()}
        return found

    def failures(self, trial: Trial) -> list[Scenario]:
        """The few with the deepest violations."""
        broken = [each for each in self._counted(trial) if each[1]]
        return [each for each, _ in sorted(broken, key=lambda e: -_depth(e[1]))[:_FAILURES]]

    def rank(self, trial: Trial) -> Rank:
        depths = np.array([_depth(each) for _, each in self._counted(trial)])
        failed, loss = np.isinf(depths), self.current(trial).loss_percent
        aim = (self.attainable or 0) - self.room
        loss += trial.for_errors / 2 + self.rare_loss(trial)
        excess = loss - aim if math.isfinite(loss) else math.inf
        return Rank(float(failed.mean()), float(depths[~failed].sum() / len(depths)), excess)

    def off_branch(self, trial: Trial, unseen: float = 0) -> float:
        """The share of the loss that is in runs which leave the best of several modes.

        So many points of the gap are taken to lie in `unseen` ones, besides any rare loss.
        """
        losses, other = self._branches(trial)
        more = (unseen + max(self.rare_loss(trial), 0)) / 100 * len(losses)
        return float((losses[other].sum() + more) / (losses.sum() + more or 1))

    def one_miss(self, trial: Trial) -> float:
        """The points of the gap that one such run is worth."""
        losses, other = self._branches(trial)
        return 100 * float(losses[other].sum() / max(other.sum(), 1)) / len(losses)

    def _branches(self, trial: Trial) -> tuple[Array, Mask]:
        """Each solved run's loss in typical costs, and whether it leaves the best mode."""
        found, plant = self.current(trial), self.plant
        optima = self.reference.trajectories
        spread = np.ptp(np.vstack([each.x for each in optima]), axis=0) / 2
        pairs = zip(found.runs, optima, strict=True)
        apart = [paths_differ(plant, spread + (spread == 0), r.trajectory, o) for r, o in pairs]
        losses = ((found.costs - found.optimal_costs) / found.typical_cost).clip(0, 1)
        losses += [min(_depth(self._scaled(each.violations)), 1) for each in found.runs]
        return losses, np.logical_and(apart, [each.multimodal for each in self.reference.optima])

    def _count(self, policy: Policy, most: int, seconds: float) -> int:
        """Of the runs that take that long."""
        plant = self.plant
        if not (may_compile(policy) and (loop := self._loop(policy))):
            return 0
        each = loop.seconds(loop.totals(self.reference.scenarios)) / len(self.reference.scenarios)
        most = min(most, limits.SCENARIO_STEPS // plant.horizon.steps)
        return int(min(most, seconds / max(each, 1e-9)))

    def _loop(self, policy: Policy) -> ClosedLoop | None:
        law = policy.law.unfiltered if self.is_unfiltered else policy.law
        return recent_loop(self.plant, law, self._workers)

    def _for_errors(self, policy: Policy, typical: float) -> float:
        losses = []
        for scenarios in (self._exact, self._flawed) * bool(self._exact):
            costs, violations = self._outcomes(policy, scenarios)
            losses.append(
                costs / typical + np.minimum([_depth(each) for each in violations], _WORST)
            )
        return 100 * float(np.fmin(losses[1] - losses[0], _WORST).mean()) if losses else 0.0

    def _outcomes(
        self, policy: Policy, scenarios: Sequence[Scenario]
    ) -> tuple[Array, list[Mapping[str, float] | None]]:
        """The costs and the violations."""
        if not (scenarios and (loop := self._loop(policy))):
            return np.zeros(len(scenarios)), [{} for _ in scenarios]
        totals, rows = loop.totals(scenarios), limit_rows(self.plant)
        count_work(loop.seconds(totals))
        by_name = functools.partial(rows.by_name, undefined=np.zeros(len(rows.names)))
        return totals["cost"], [
            self._scaled(by_name(each["violations"])) if each["outcome"] == FINISHED else None
            for each in totals
        ]

    def _scaled(self, violations: Mapping[str, float]) -> dict[str, float]:
        broken = {n: each for n, each in violations.items() if each > self.tolerance}
        return {n: each / self._sizes.get(n, 1.0) for n, each in broken.items()}


def _depth(violations: Mapping[str, float] | None) -> float:
    return math.inf if violations is None else max(violations.values(), default=0.0)
