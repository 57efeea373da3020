"""How a policy did against the optimum."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import Workers
from ..problem.plant import Plant
from ..problem.scales import scales
from ..runtime.online import Status
from ..runtime.policy import Policy
from .closed_loop import Run, run_closed_loop
from .reference import Reference

# A scenario that starts at the optimum costs nearly nothing, and any loss is huge beside that.
_LEAST_SHARE_OF_MEAN = 0.01


@dataclass(frozen=True, eq=False)
class Performance:
    """A policy's runs, one for each scenario of the reference."""

    plant: Plant
    policy: Policy
    reference: Reference
    runs: tuple[Run, ...]

    @functools.cached_property
    def costs(self) -> Array:
        return np.array([run.cost for run in self.runs])

    @functools.cached_property
    def optimal_costs(self) -> Array:
        return np.array([optimum.cost for optimum in self.reference.trajectories])

    @property
    def typical_cost(self) -> float:
        """What gaps are shares of; NaN where the optimum costs nothing, as on a static map."""
        typical = float(np.abs(self.optimal_costs).mean())
        return typical if typical > 1e-9 * scales(self.plant).cost else np.nan

    @property
    def gap(self) -> float:
        """The mean loss over the mean size of the optimal cost; infinite if any run failed."""
        return float((self.costs - self.optimal_costs).mean() / self.typical_cost)

    @property
    def gaps(self) -> Array:
        """Each scenario's loss over its own optimal cost."""
        size = np.maximum(np.abs(self.optimal_costs), _LEAST_SHARE_OF_MEAN * self.typical_cost)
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

    def metrics(self) -> dict[str, Any]:
        """The figures for `metrics.json`."""
        statuses = Counter(status for run in self.runs for status in run.statuses)
        names = dict.fromkeys(name for run in self.runs for name in run.violations)
        excess = {name: [run.violations.get(name, 0.0) for run in self.runs] for name in names}
        violations = {name: max(amounts) for name, amounts in excess.items()}
        return {
            "gap_percent": 100 * self.gap,
            "worst_gap_percent": 100 * float(self.gaps.max()),
            "mean_cost": float(self.costs.mean()),
            "failed_runs": sum(not run.finished for run in self.runs),
            "first_input_error_percent": 100 * float(self.first_input_errors.mean()),
            "worst_violation": max(violations.values(), default=0.0),
            "violations": violations,
            "mean_violations": {name: float(np.mean(each)) for name, each in excess.items()},
            "steps": {status.name.lower(): statuses[status] for status in Status},
            "step_microseconds": 1e6 * float(np.median([run.step_seconds for run in self.runs])),
        }


def evaluate(plant: Plant, policy: Policy, reference: Reference, workers: Workers) -> Performance:
    """Run the policy on every scenario of the reference."""
    run = functools.partial(run_closed_loop, plant, policy)
    runs = workers.map(run, reference.scenarios, "Closed loop")
    return Performance(plant, policy, reference, tuple(runs))
