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
    Scenario,
    SolveCounts,
    draw_scenarios,
    random_stream,
    solve_scenarios,
)

from .perturbation import Perturbed, perturbed

_USUAL, _FEW_DIMENSIONS, _QUICK_TO_SOLVE = 128, 4, 400  # the last in states times steps
_STEPS_AFTER_ERROR = 4
_SOLVES_WITH_MANY_MODES = 6
_GROWTH, _MOST_GROWN = 8, 1024  # a law with many jumps needs more scenarios to place them


@dataclass(frozen=True, kw_only=True)
class OptimalTrajectories(DatasetBuilder):
    """Solves scenarios to their global optima, and again from perturbed trajectories."""

    scenarios: Annotated[
        Annotated[int, Field(gt=0, le=100_000)] | None,
        "To draw, with infeasible ones; null is 128, or 384 for a small plant with many unknowns",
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
        count = task.affordable(self.scenarios or _usual_count(plant), 1 + self.perturbations)
        scenarios = draw_scenarios(plant, count, self.sampling, task.seed, "training")
        if self.sampling == "grid":  # so that the first ones are spread as well as the rest
            order = random_stream(task.seed, "order").permutation(len(scenarios))
            scenarios = [scenarios[index] for index in order]
        more = min((_GROWTH - 1) * len(scenarios), _MOST_GROWN - len(scenarios))

        @functools.cache
        def reserve() -> list[Scenario]:
            count = task.affordable(more, _SOLVES_WITH_MANY_MODES)
            return draw_scenarios(plant, count, "sobol", task.seed, "reserve") if count > 0 else []

        settings: Any = {"starts": self.starts, "all_modes": self.local_share > 0}
        settings["many_modes"] = task.many_modes
        found = solve_scenarios(plant, task.solver, scenarios, workers, reserve=reserve, **settings)
        if len(found) > (asked := len(scenarios)):
            scenarios += reserve()
        chosen = [
            ((index, rank), scenarios[index], mode.trajectory)
            for index, optima in enumerate(found)
            for rank, mode in self._contributing(optima, index)
        ]
        off_path: list[list[Perturbed]] = [[] for _ in chosen]
        if self.perturbations:
            settings = task.seed, self.perturbations, self.tail
            perturb = functools.partial(perturbed, plant, task.solver, *settings)
            first = [each for each in chosen if each[0][0] < asked]
            none: list[Perturbed] = []
            off_path[: len(first)] = workers.solve(perturb, first, "Solving perturbed runs", none)

        recordings = []
        for (labels, scenario, optimal), others in zip(chosen, off_path, strict=True):
            record = functools.partial(Recording.of, plant, scenario, labels=labels, tail=self.tail)
            recordings.append(record(optimal))
            for each in others:
                # It soon rejoins the optimal trajectories, so only its start is news.
                end = each.optimal_from + _STEPS_AFTER_ERROR + task.window.past_inputs
                recordings.append(record(each.trajectory, optimal=slice(each.optimal_from, end)))
        solved = [each for each, its in zip(scenarios, found, strict=True) if its.modes]
        counts, optima = SolveCounts.of(plant, scenarios, found), {}
        if len(found) > asked or counts.many_modes or task.many_modes:
            optima = {number: (s, run) for (number, rank), s, run in chosen if rank == 0}
        return task.dataset(recordings, solved, counts, optima)

    def _contributing(self, optima: Optima, index: int) -> list[tuple[int, Mode]]:
        """The global modes or, in exactly `local_share` of the scenarios, the best local one."""
        ranked = list(enumerate(optima.modes))
        local = [(rank, mode) for rank, mode in ranked if not mode.is_global]
        if local and np.floor((index + 1) * self.local_share) > np.floor(index * self.local_share):
            return local[:1]
        return [(rank, mode) for rank, mode in ranked if mode.is_global]


def _usual_count(plant: Plant) -> int:
    """Scenarios that differ in many ways cover them thinly, and a small plant's cost little."""
    drawn = draw_scenarios(plant, 2, "random", 0, "dimensions")
    one, other = (np.append(each.x0, each.d[0]) for each in drawn)
    quick = len(plant.states) * plant.horizon.steps <= _QUICK_TO_SOLVE
    return _USUAL * (3 if quick and np.count_nonzero(one != other) > _FEW_DIMENSIONS else 1)
