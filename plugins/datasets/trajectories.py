"""Samples from optimal trajectories: the paper's Algorithm 1, with multistart and perturbations."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from dcvframe import (
    Dataset,
    DatasetBuilder,
    DatasetTask,
    Mode,
    Optima,
    Samples,
    Sampling,
    Scenario,
    SolveCounts,
    SolveStatus,
    draw_scenarios,
    find_optima,
    random_stream,
)

from .cutting import cut
from .perturbation import perturb

_PILOT_SCENARIOS = 32
_STEPS_AFTER_PERTURBATION = 4
_Results = list[tuple[Optima, list[Samples]]]


@dataclass(frozen=True, kw_only=True)
class OptimalTrajectories(DatasetBuilder):
    """See `conf/dataset/trajectories.yaml` for the settings."""

    scenarios: PositiveInt
    sampling: Sampling
    starts: PositiveInt
    local_share: Annotated[float, Field(ge=0, le=1)]
    perturbations: NonNegativeInt
    tail: Annotated[float, Field(ge=0, lt=1)]

    def build(self, task: DatasetTask) -> Dataset:
        scenarios = draw_scenarios(task.plant, self.scenarios, self.sampling, task.seed, "training")
        # Shuffled, so that the pilot covers a grid as well as it does the other samplings.
        order = random_stream(task.seed, "order").permutation(len(scenarios))
        jobs = list(enumerate(scenarios[index] for index in order))
        pilot, rest = jobs[:_PILOT_SCENARIOS], jobs[_PILOT_SCENARIOS:]

        def solve(starts: list[int], jobs: list[tuple[int, Scenario]], label: str) -> _Results:
            return task.workers.map(functools.partial(self._solve, task, starts), jobs, label)

        results = solve(list(range(self.starts)), pilot, "Trying all starts")
        results += solve(self._useful_starts([optima for optima, _ in results]), rest, "Solving")
        counts = SolveCounts.of(task.plant, "training", [optima for optima, _ in results])
        return Dataset(
            Samples.join([part for _, parts in results for part in parts]),
            tuple(
                scenario for (_, scenario), (_, parts) in zip(jobs, results, strict=True) if parts
            ),
            counts,
        )

    def _useful_starts(self, pilot: list[Optima]) -> list[int]:
        """Few starts that together found every wanted mode in the pilot; most plants need one."""
        wanted = [m for optima in pilot for m in optima.modes if m.is_global or self.local_share]
        chosen = []
        while wanted:
            finds = Counter(start for mode in wanted for start in mode.starts)
            chosen.append(max(sorted(finds), key=finds.__getitem__))
            wanted = [mode for mode in wanted if chosen[-1] not in mode.starts]
        return chosen or list(range(self.starts))

    def _solve(
        self, task: DatasetTask, starts: list[int], job: tuple[int, Scenario]
    ) -> tuple[Optima, list[Samples]]:
        index, scenario = job
        optima = find_optima(task.plant, task.solver, scenario, starts)
        if optima.status is SolveStatus.FAILED and len(starts) < self.starts:
            optima = find_optima(task.plant, task.solver, scenario, range(self.starts))
        rng = random_stream(task.seed, "perturbation", index)
        parts = []
        for rank, mode in self._contributing(optima, index):
            samples = functools.partial(cut, task, scenario, tail=self.tail, labels=(index, rank))
            parts.append(samples(mode.trajectory, start=0))
            for _ in range(self.perturbations):
                if detour := perturb(task, scenario, mode.trajectory, len(parts[0]), rng):
                    # It soon rejoins the optimal trajectories, so only its start is news.
                    keep = _STEPS_AFTER_PERTURBATION + task.window.past_inputs
                    parts.append(samples(detour.trajectory, start=detour.optimal_from)[:keep])
        return optima, parts

    def _contributing(self, optima: Optima, index: int) -> list[tuple[int, Mode]]:
        """The global modes or, in exactly `local_share` of the scenarios, the best local one."""
        ranked = list(enumerate(optima.modes))
        local = [(rank, mode) for rank, mode in ranked if not mode.is_global]
        if local and np.floor((index + 1) * self.local_share) > np.floor(index * self.local_share):
            return local[:1]
        return [(rank, mode) for rank, mode in ranked if mode.is_global]
