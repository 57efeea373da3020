"""Samples from optimal trajectories: the paper's Algorithm 1, with multistart and perturbations."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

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

from .perturbation import Perturbed, perturbed

_USUAL, _PILOT = 128, 12


@dataclass(frozen=True, kw_only=True)
class OptimalTrajectories(DatasetBuilder):
    """Solves scenarios to their global optima, and again from perturbed trajectories."""

    scenarios: Annotated[
        Annotated[int, Field(gt=0, le=100_000)] | None,
        "To draw, with infeasible ones; null is 128, or fewer where solves are slow",
    ]
    sampling: Annotated[Sampling, "Of initial states and constant disturbances"]
    starts: Annotated[int, Field(gt=0, le=1000), "Initial guesses; useless ones are soon dropped"]
    local_share: Annotated[float, Field(ge=0, le=1), "Of scenarios that give a local optimum"]
    perturbations: Annotated[int, Field(ge=0, le=1000), "Perturbed trajectories from each optimum"]
    tail: Annotated[float, Field(ge=0, lt=1), "The share dropped from an infinite horizon's end"]
    simulates = True

    def check(self, plant: Plant) -> None:
        if not plant.modelled:
            raise DCVError(f"Plant '{plant.name}' has no equations to solve; use dataset=table.")

    def build(self, task: DatasetTask) -> Dataset:
        plant, workers = task.plant, task.workers
        count, solves = self.scenarios or _USUAL, 1 + self.perturbations
        scenarios = draw_scenarios(plant, count, self.sampling, task.seed, "training")
        if self.sampling == "grid":  # so that the first ones are spread as well as the rest
            order = random_stream(task.seed, "order").permutation(len(scenarios))
            scenarios = [scenarios[index] for index in order]
        settings: Any = {"starts": self.starts, "all_modes": self.local_share > 0}
        settings["many_modes"] = task.many_modes
        if not self.scenarios:
            settings |= {"pilot": _PILOT, "affordable": lambda n: task.affordable(n, solves)}
        found = solve_scenarios(plant, task.solver, scenarios, workers, **settings)
        scenarios = scenarios[: len(found)]
        chosen = [
            ((index, rank), scenarios[index], mode.trajectory)
            for index, optima in enumerate(found)
            for rank, mode in self._contributing(optima, index)
        ]
        off_path: list[list[Perturbed]] = [[] for _ in chosen]
        if self.perturbations:
            settings = task.seed, self.perturbations, self.tail
            perturb = functools.partial(perturbed, plant, task.solver, *settings)
            none: list[Perturbed] = []
            off_path = workers.solve(perturb, chosen, "Solving perturbed runs", none)

        recordings = []
        for (labels, scenario, optimal), others in zip(chosen, off_path, strict=True):
            record = functools.partial(Recording.of, plant, scenario, labels=labels, tail=self.tail)
            recordings.append(record(optimal))
            for each in others:
                # Once it has rejoined the optimal trajectory, it is no news.
                end = each.rejoins + task.window.past_inputs
                recordings.append(record(each.trajectory, optimal=slice(each.optimal_from, end)))
        solved = [each for each, its in zip(scenarios, found, strict=True) if its.modes]
        counts, optima = SolveCounts.of(plant, scenarios, found), {}
        if plant.horizon.steps > 1 and (counts.multimodal or task.many_modes):
            optima = {number: (s, run) for (number, rank), s, run in chosen if rank == 0}
        return task.dataset(recordings, solved, counts, optima)

    def _contributing(self, optima: Optima, index: int) -> list[tuple[int, Mode]]:
        """The global modes or, in exactly `local_share` of the scenarios, the best local one."""
        ranked = list(enumerate(optima.modes))
        local = [(rank, mode) for rank, mode in ranked if not mode.is_global]
        if local and np.floor((index + 1) * self.local_share) > np.floor(index * self.local_share):
            return local[:1]
        return [(rank, mode) for rank, mode in ranked if mode.is_global]
