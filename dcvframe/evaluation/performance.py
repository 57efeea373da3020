"""How a policy did against the optimum."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..data.dataset_builder import TAIL
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..policy.online_solver import Status
from .closed_loop import Controller, Run, run_closed_loop
from .reference import Reference

# A scenario that starts at the optimum costs nearly nothing, and any loss is huge beside that.
_LEAST_SHARE_OF_MEAN = 0.01
_END_EFFECT = 1e-6
_RUNS_IN_A_TASK = 8  # one alone is hardly more work than sending it


@dataclass(frozen=True, eq=False)
class Performance:
    """A policy's runs, one for each scenario of the reference."""

    plant: Plant
    reference: Reference
    runs: tuple[Run, ...]

    @functools.cached_property
    def counted_steps(self) -> int:
        """How many steps' costs are compared: all, unless the optimum gains from their end.

        With an economic cost that is an end-of-horizon effect. A plant that runs for ever
        has no such end, so then the tail counts for nobody.
        """
        steps, optima = self.plant.horizon.steps, self.reference.trajectories
        if self.plant.horizon.kind != "infinite":
            return steps
        rates, settled = np.mean([each.costs for each in optima], axis=0), int((1 - TAIL) * steps)
        settling = abs(rates[settled] - rates[max(0, 2 * settled - steps)])
        leaving = np.abs(rates[settled:] - rates[settled]).max()
        return (
            max(1, settled) if leaving > max(settling, _END_EFFECT * np.abs(rates).sum()) else steps
        )

    @functools.cached_property
    def costs(self) -> Array:
        """Infinite for a run that did not finish."""
        counted = [run.trajectory.costs[: self.counted_steps].sum() for run in self.runs]
        return np.where([run.finished for run in self.runs], counted, np.inf)

    @functools.cached_property
    def optimal_costs(self) -> Array:
        return np.array(
            [each.costs[: self.counted_steps].sum() for each in self.reference.trajectories]
        )

    @functools.cached_property
    def _sizes(self) -> Array:
        """Gains and costs within a run may cancel, so each interval's counts as positive."""
        return np.array(
            [each.part(0, self.counted_steps).size for each in self.reference.trajectories]
        )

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
        span = np.ptp(self.plant.input_bounds, axis=0)
        errors = np.full(len(self.runs), np.inf)
        for row, (run, optima) in enumerate(zip(self.runs, self.reference.optima, strict=True)):
            best = np.array([mode.trajectory.u[0] for mode in optima.modes if mode.is_global])
            if run.trajectory.steps:
                errors[row] = np.abs((run.trajectory.u[0] - best) / span).max(axis=1).min()
        return errors

    @property
    def score(self) -> float:
        """What designs are ranked by, in percent: the gap or, if there is none, the input error."""
        no_gap = np.isnan(self.typical_cost)
        return 100 * float(self.first_input_errors.mean() if no_gap else self.gap)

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
        return {
            "gap_percent": 100 * self.gap,
            "worst_gap_percent": 100 * float(self.gaps.max()),
            "mean_cost": float(self.costs.mean()),
            "failed_runs": sum(not run.finished for run in self.runs),
            "first_input_error_percent": 100 * float(self.first_input_errors.mean()),
            "worst_violation": max(violations.values(), default=0.0),
            "violations": violations,
            "mean_violations": {name: float(np.mean(each)) for name, each in by_run.items()},
            "steps": {status.name.lower(): statuses[status] for status in Status},
            "step_microseconds": 1e6 * float(np.median([run.step_seconds for run in self.runs])),
        }


def evaluate(
    plant: Plant, policy: Controller, reference: Reference, workers: Workers, offset: float = 0
) -> Performance:
    """Run the policy on every scenario of the reference."""
    runs = run_all(plant, policy, reference.scenarios, workers, offset)
    return Performance(plant, reference, runs)


def run_all(
    plant: Plant, policy: Controller, tests: Sequence[Scenario], workers: Workers, offset: float = 0
) -> tuple[Run, ...]:
    """One closed-loop run for each scenario."""
    groups = [tests[i : i + _RUNS_IN_A_TASK] for i in range(0, len(tests), _RUNS_IN_A_TASK)]
    done = workers.map(functools.partial(_run_each, plant, policy, offset), groups, "Closed loop")
    return tuple(itertools.chain(*done))


def _run_each(
    plant: Plant, policy: Controller, offset: float, scenarios: Sequence[Scenario]
) -> list[Run]:
    return [run_closed_loop(plant, policy, scenario, offset) for scenario in scenarios]
