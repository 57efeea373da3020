"""New samples, from solves that start at a policy's weak spots."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.dataset import Dataset
from ..data.recording import Recording
from ..evaluation.reference import Reference
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, remainder
from ..plant.trajectory import Trajectory
from ..solving.counts import counted
from ..solving.global_search import search_globally, solve_from_known
from ..solving.multistart import LOST, Mode, Optima, find_optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .weak_spots import Spot

_STEPS_AFTER = 4  # a corrected run soon rejoins the optimal ones


@dataclass(frozen=True)
class Corrector:
    """`plant` is the one whose optima the dataset holds."""

    plant: Plant
    solver: OCPSolver
    starts: int
    tail: float
    workers: Workers

    def corrected(
        self, dataset: Dataset, spots: Sequence[Spot], optima: Reference | None = None
    ) -> Dataset:
        """With the optimal inputs from each spot, and the `optima` of the spots' runs if given."""
        first = 1 + max(each.scenario for each in dataset.recordings)
        ahead = [remainder(self.plant, s.scenario, s.step, s.run.x[s.step]) for s in spots]
        if dataset.many_modes:
            return self._searched(dataset, spots, ahead, first)
        jobs = [(each, spot.guesses) for each, spot in zip(ahead, spots, strict=True)]
        solve = functools.partial(_solve, self.plant, self.solver)
        found = self.workers.solve(solve, jobs, "Correcting runs", LOST)
        quarter = self.plant.horizon.steps // 4 + 1
        steps = _STEPS_AFTER + dataset.window.past_inputs if optima else quarter
        fresh = [
            self._recording(spot, mode.trajectory, first + spot.number, steps)
            for spot, each in zip(spots, found, strict=True)
            for mode in each.modes[:1]
        ]
        # The DCV may read other measurements than the plant's, and those are exact.
        solved = tuple(map(self._as_known, optima.scenarios if optima else ()))
        if optima:
            fresh[:0] = [
                Recording.of(self.plant, s, mode.trajectory, (first + index, rank), tail=self.tail)
                for index, s in enumerate(solved)
                for rank, mode in enumerate(optima.optima[index].modes)
                if mode.is_global
            ]
        return dataclasses.replace(
            dataset,
            recordings=(*dataset.recordings, *fresh),
            scenarios=dataset.scenarios + solved,
            counts=dataset.counts + (optima.counts if optima else counted(found)),
        )

    def _searched(
        self, dataset: Dataset, spots: Sequence[Spot], ahead: list[Scenario], first: int
    ) -> Dataset:
        """With the global search, which may also improve earlier optima and record them again."""
        known, solving = list(dataset.optima.values()), (self.plant, self.solver)
        guesses = [each.guesses[0] for each in spots]
        found = solve_from_known(*solving, ahead, self.workers, known, self.starts, guesses)
        old = [Optima(SolveStatus.SOLVED, (Mode(run, frozenset(), True),)) for _, run in known]
        scenarios = [*(each for each, _ in known), *ahead]
        found = search_globally(*solving, scenarios, old + found, self.workers, searched=len(old))

        optima, fresh, new = dict(dataset.optima), {}, found[len(old) :]
        for number, (scenario, _), each in zip(dataset.optima, known, found, strict=False):
            if each.improved:
                optima[number] = scenario, each.modes[0].trajectory
                fresh[number] = Recording.of(
                    self.plant, *optima[number], (number, 0), tail=self.tail
                )
        for number, (spot, part, each) in enumerate(zip(spots, ahead, new, strict=True), first):
            for mode in each.modes[:1]:
                optima[number] = part, mode.trajectory
                fresh[number] = self._recording(spot, mode.trajectory, number, part.steps)
        kept = (each for each in dataset.recordings if each.scenario not in fresh)
        return dataclasses.replace(
            dataset,
            recordings=(*kept, *fresh.values()),
            scenarios=(*dataset.scenarios, *(each.scenario for each in spots if not each.step)),
            counts=dataset.counts + counted(new),
            optima=optima,
        )

    def _recording(self, spot: Spot, optimum: Trajectory, number: int, steps: int) -> Recording:
        whole, own = spot.run.part(0, spot.step).then(optimum), slice(spot.step, spot.step + steps)
        scenario = self._as_known(spot.scenario)
        return Recording.of(self.plant, scenario, whole, (number, 0), tail=self.tail, optimal=own)

    def _as_known(self, scenario: Scenario) -> Scenario:
        shape = scenario.steps, len(self.plant.measurements)
        same = scenario.noise.shape == shape
        return scenario if same else dataclasses.replace(scenario, noise=np.zeros(shape))


def _solve(plant: Plant, solver: OCPSolver, job: tuple[Scenario, list[Trajectory]]) -> Optima:
    return find_optima(plant, solver, job[0], (), job[1], all_modes=False)
