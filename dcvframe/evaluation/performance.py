"""How a policy did against the optimum."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..execution.workers import Workers
from ..loop.accurate import Controller, Run, run_closed_loop
from ..loop.runs import run_all
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory, soft_violations
from ..policy.status import Status
from ..solving.ocp_solver import OCPSolver
from .end_state import continued, doubled, is_settled
from .reference import Reference

# A scenario that starts at the optimum costs nearly nothing, and any loss is huge beside that.
_LEAST_SHARE_OF_MEAN = 0.01
BROKEN = 1e6  # a score above every gap, in percent


@dataclass(frozen=True, eq=False)
class Performance:
    """A policy's runs, one for each scenario of the reference."""

    reference: Reference
    runs: tuple[Run, ...]

    @property
    def plant(self) -> Plant:
        return self.reference.plant

    @functools.cached_property
    def optimal_costs(self) -> Array:
        """Within the horizon."""
        return np.array([each.cost for each in self.reference.trajectories])

    @functools.cached_property
    def costs(self) -> Array:
        """With the price of ending elsewhere than the optimum; infinite for an unfinished run."""
        losses = [
            r.cost - best.cost for r, best in zip(self.runs, self.reference.best, strict=True)
        ]
        return np.asarray(self.optimal_costs + losses)

    @functools.cached_property
    def _sizes(self) -> Array:
        """Gains and costs within a run may cancel, so each interval's counts as positive."""
        return np.array([each.size for each in self.reference.trajectories])

    @property
    def typical_cost(self) -> float:
        """What gaps are shares of; NaN where the optimum costs nothing, as on a static map."""
        typical = float(self._sizes.mean())
        return typical if typical > 1e-9 * scales(self.plant).cost else np.nan

    @property
    def gap(self) -> float:
        """The mean loss over the mean size of the optimal cost; infinite if any run failed."""
        return float((self.costs - self.optimal_costs).mean() / self.typical_cost)

    @property
    def gaps(self) -> Array:
        """Each scenario's loss over its own optimal cost."""
        size = np.maximum(self._sizes, _LEAST_SHARE_OF_MEAN * self.typical_cost)
        return np.asarray((self.costs - self.optimal_costs) / size)

    @property
    def first_input_errors(self) -> Array:
        """How far each first input is from that of the nearest global optimum, in input ranges."""
        span = np.ptp(scales(self.plant).u, axis=0)
        errors = np.full(len(self.runs), np.inf)
        for row, (run, optima) in enumerate(zip(self.runs, self.reference.optima, strict=True)):
            best = np.array([mode.trajectory.u[0] for mode in optima.modes if mode.is_global])
            if run.trajectory.steps:
                errors[row] = np.abs((run.trajectory.u[0] - best) / span).max(axis=1).min()
        return errors

    @property
    def violation(self) -> float:
        return max(run.violation for run in self.runs)

    @property
    def loss_percent(self) -> float:
        """The gap or, if there is none, the input error."""
        no_gap = np.isnan(self.typical_cost)
        return 100 * float(self.first_input_errors.mean() if no_gap else self.gap)

    def score(self, tolerance: float) -> float:
        """What designs are ranked by: the loss, or over `BROKEN` if a constraint was broken."""
        if not all(run.finished for run in self.runs):
            return np.inf
        if self.violation <= tolerance:
            return min(self.loss_percent, BROKEN)
        return BROKEN * (1 + self.violation) + max(self.loss_percent, 0)

    def worst_first(self, tolerance: float) -> list[int]:
        """The runs that failed, then those that broke a constraint, then by their gaps."""
        losses = self.costs - self.optimal_costs if np.isnan(self.typical_cost) else self.gaps
        ranks = [
            (not run.finished, run.violation * (run.violation > tolerance), loss)
            for run, loss in zip(self.runs, losses, strict=True)
        ]
        return sorted(range(len(ranks)), key=ranks.__getitem__, reverse=True)

    def metrics(self) -> dict[str, Any]:
        """The figures for `metrics.json`."""
        statuses = Counter(status for run in self.runs for status in run.statuses)
        names = dict.fromkeys(name for run in self.runs for name in run.violations)
        by_run = {name: [run.violations.get(name, 0.0) for run in self.runs] for name in names}
        violations = {name: max(amounts) for name, amounts in by_run.items()}
        paths = [run.trajectory for run in self.runs]
        timed = [run.step_seconds for run in self.runs if run.step_seconds >= 0]
        return {
            "gap_percent": 100 * self.gap,
            "worst_gap_percent": 100 * float(self.gaps.max()),
            "mean_cost": float(self.costs.mean()),
            "failed_runs": sum(not run.finished for run in self.runs),
            "first_input_error_percent": 100 * float(self.first_input_errors.mean()),
            "worst_violation": max(violations.values(), default=0.0),
            "worst_constraint": max(violations, key=violations.__getitem__, default=None),
            "violations": violations,
            "worst_scenario": int(np.nan_to_num(self.gaps).argmax()),
            "worst_scenarios": {name: int(np.argmax(each)) for name, each in by_run.items()},
            "mean_violations": {name: float(np.mean(each)) for name, each in by_run.items()},
            "soft_violations": worst_soft(self.plant, self.reference.scenarios, paths),
            "steps": {status.name.lower(): statuses[status] for status in Status},
            "input_travel": input_travel(self.plant, paths),
            "clipped_steps": sum(run.clipped for run in self.runs),
            "step_microseconds": 1e6 * float(np.median(timed or [np.nan])),
        }


def worst_soft(
    plant: Plant, scenarios: Sequence[Scenario], runs: Sequence[Trajectory]
) -> dict[str, float]:
    """The largest violation of each soft constraint."""
    found = [soft_violations(plant, *each) for each in zip(scenarios, runs, strict=True)]
    return {name: max(each.get(name, 0.0) for each in found) for name in plant.soft_names}


def input_travel(plant: Plant, runs: Sequence[Trajectory]) -> dict[str, float]:
    """The sum of each input's moves in a run, in its working ranges, on average."""
    # The last interval of a free horizon may be too short for its input to matter.
    ends = [max(0, each.steps - (plant.horizon.kind == "free")) for each in runs]
    sums = [
        np.abs(np.diff(r.u[:end], axis=0)).sum(axis=0) for r, end in zip(runs, ends, strict=True)
    ]
    travel = np.mean(sums, axis=0) / np.ptp(scales(plant).u, axis=0)
    return {each.name: float(value) for each, value in zip(plant.inputs, travel, strict=True)}


def evaluate(
    policy: Controller,
    reference: Reference,
    workers: Workers,
    offset: float = 0,
    *,
    accurate: bool | None = None,
    roughly: bool = False,
) -> Performance:
    """Run the policy on every scenario of the reference, and price where it ends.

    Solving from the end of a run that has gone astray is slow. So `roughly`, one that has already
    lost half of what a typical run costs is taken to go on like the optimum.
    """
    plant, scenarios = reference.plant, reference.scenarios
    runs = list(run_all(plant, policy, scenarios, workers, offset, accurate=accurate))
    astray = np.mean([each.size for each in reference.trajectories]) / 2
    for index, (run, best) in enumerate(zip(runs, reference.best, strict=True)):
        n = min(run.trajectory.steps, best.steps)
        if roughly and run.finished and run.cost > reference.trajectories[index].cost + astray:
            runs[index] = replace(run, continued=run.trajectory.then(best.part(n, best.steps)))
    return with_priced_ends(policy, reference, runs, workers, offset)


def with_priced_ends(
    policy: Controller,
    reference: Reference,
    ran: Sequence[Run],
    workers: Workers,
    offset: float = 0,
) -> Performance:
    """The policy's runs on the reference's scenarios, with the price of where they end."""
    plant, scenarios, runs = reference.plant, reference.scenarios, list(ran)
    jobs = {
        index: (scenario, run, reference.best[index])
        for index, (scenario, run) in enumerate(zip(scenarios, runs, strict=True))
        if plant.horizon.kind == "infinite" and run.finished and not reference.unpriced[index]
        if not run.continued
        if not (reference.best[index].steps == scenario.steps and is_settled(run.trajectory))
    }
    price = functools.partial(_priced, plant, reference.solver, policy, offset)
    priced = workers.map(price, list(jobs.values()), "Pricing the end states") if jobs else []
    for index, run in zip(jobs, priced, strict=True):
        runs[index] = run
    return Performance(reference, tuple(runs))


def _priced(
    plant: Plant,
    solver: OCPSolver,
    policy: Controller,
    offset: float,
    job: tuple[Scenario, Run, Trajectory],
) -> Run:
    """Where no inputs keep the constraints from its end, the policy goes on until some do."""
    (scenario, run, best), n = job, job[0].steps
    longer, long = run, doubled(plant, scenario)
    for steps in sorted({min(n + more, 2 * n) for more in (0, 1, 3, 9, n // 2, n)}):
        if steps > n:
            first = Scenario(long.x0, long.d[:steps], long.noise[:steps])
            longer = run_closed_loop(plant, policy, first, offset)
        whole: Trajectory | None = longer.trajectory
        if longer.finished and steps < 2 * n:
            whole = continued(plant, solver, scenario, longer.trajectory, best)
        if whole:
            break
    violations = {name: max(each, longer.violations[name]) for name, each in run.violations.items()}
    return replace(run, finished=longer.finished, violations=violations, continued=whole)
