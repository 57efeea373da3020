"""Samples from optimal trajectories: the paper's Algorithm 1, with multistart and perturbations."""

import functools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from dcvframe import (
    Dataset,
    DatasetBuilder,
    DatasetTask,
    DCVError,
    Mode,
    Optima,
    Plant,
    Recording,
    Sampling,
    SolveCounts,
    draw_scenarios,
    random_stream,
    solve_scenarios,
)

from .perturbation import Detour, detours

_STEPS_AFTER_DETOUR = 4


@dataclass(frozen=True, kw_only=True)
class OptimalTrajectories(DatasetBuilder):
    """See `conf/dataset/trajectories.yaml` for the settings."""

    scenarios: Annotated[int, Field(gt=0, le=100_000)]
    sampling: Sampling
    starts: Annotated[int, Field(gt=0, le=1000)]
    local_share: Annotated[float, Field(ge=0, le=1)]
    perturbations: Annotated[int, Field(ge=0, le=1000)]
    tail: Annotated[float, Field(ge=0, lt=1)]

    def check(self, plant: Plant) -> None:
        if not plant.modelled:
            raise DCVError(f"Plant '{plant.name}' has no equations to solve; use dataset=table.")

    def build(self, task: DatasetTask) -> Dataset:
        plant, workers = task.plant, task.workers
        scenarios = draw_scenarios(plant, self.scenarios, self.sampling, task.seed, "training")
        if self.sampling == "grid":  # so that the first ones are spread as well as the rest
            order = random_stream(task.seed, "order").permutation(len(scenarios))
            scenarios = [scenarios[index] for index in order]
        found = solve_scenarios(
            plant,
            task.solver,
            scenarios,
            workers,
            starts=self.starts,
            all_modes=self.local_share > 0,
        )
        chosen = [
            ((index, rank), scenarios[index], mode.trajectory)
            for index, optima in enumerate(found)
            for rank, mode in self._contributing(optima, index)
        ]
        astray: list[list[Detour]] = [[] for _ in chosen]
        if self.perturbations:
            settings = task.seed, self.perturbations, self.tail
            perturb = functools.partial(detours, plant, task.solver, *settings)
            astray = workers.solve(perturb, chosen, "Solving detours", lost=[])

        recordings = []
        for (labels, scenario, optimal), others in zip(chosen, astray, strict=True):
            record = functools.partial(Recording.of, plant, scenario, labels=labels, tail=self.tail)
            recordings.append(record(optimal))
            for detour in others:
                # It soon rejoins the optimal trajectories, so only its start is news.
                end = detour.optimal_from + _STEPS_AFTER_DETOUR + task.window.past_inputs
                recordings.append(
                    record(detour.trajectory, optimal=slice(detour.optimal_from, end))
                )
        solved = [each for each, optima in zip(scenarios, found, strict=True) if optima.modes]
        return task.dataset(recordings, solved, SolveCounts.of(plant, scenarios, found))

    def _contributing(self, optima: Optima, index: int) -> list[tuple[int, Mode]]:
        """The global modes or, in exactly `local_share` of the scenarios, the best local one."""
        ranked = list(enumerate(optima.modes))
        local = [(rank, mode) for rank, mode in ranked if not mode.is_global]
        if local and np.floor((index + 1) * self.local_share) > np.floor(index * self.local_share):
            return local[:1]
        return [(rank, mode) for rank, mode in ranked if mode.is_global]
