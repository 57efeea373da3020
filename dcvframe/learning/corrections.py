"""New samples, from solves that start at a policy's weak spots and from its own runs."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

from ..data.dataset import Dataset
from ..data.recording import Recording
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, remainder
from ..plant.trajectory import Trajectory
from ..solving.counts import counted
from ..solving.global_search import search_globally, solve_from_known
from ..solving.multistart import LOST, Mode, Optima, find_optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .weak_spots import Spot


@dataclass(frozen=True)
class Corrector:
    """`plant` is the one whose optima the dataset holds."""

    plant: Plant
    solver: OCPSolver
    starts: int
    tail: float
    workers: Workers

    def corrected(self, dataset: Dataset, spots: Sequence[Spot]) -> Dataset:
        """With the optimum from each spot. Where there are modes, the global search follows, and
        earlier optima that it improves are recorded again."""
        ahead, new = self._solved(dataset, spots)
        if not (known := list(dataset.optima.values())):
            return self._with(dataset, spots, new)
        old = [Optima(SolveStatus.SOLVED, (Mode(run, frozenset(), True),)) for _, run in known]
        scenarios = [*(each for each, _ in known), *ahead]
        found = search_globally(
            self.plant, self.solver, scenarios, old + new, self.workers, searched=len(old)
        )
        numbers, optima, again = [*dataset.optima], {}, {}
        numbers += range(first := _next_number(dataset), first + len(spots))
        for number, scenario, each in zip(numbers, scenarios, found, strict=True):
            if each.modes:
                optima[number] = scenario, (run := each.modes[0].trajectory)
                if each.improved and number < first:
                    again[number] = Recording.of(
                        self.plant, scenario, run, (number, 0), tail=self.tail
                    )
        dataset = self._with(dataset, spots, found[len(old) :])
        kept = (each for each in dataset.recordings if each.scenario not in again)
        return dataclasses.replace(dataset, recordings=(*kept, *again.values()), optima=optima)

    def filled(self, dataset: Dataset, spots: Sequence[Spot]) -> Dataset:
        """With the optimum from each spot. They join no global search, and so stay cheap."""
        return self._with(dataset, spots, self._solved(dataset, spots)[1])

    def _solved(
        self, dataset: Dataset, spots: Sequence[Spot]
    ) -> tuple[list[Scenario], list[Optima]]:
        """What lies ahead of each spot, and its optima."""
        ahead = [remainder(self.plant, s.scenario, s.step, s.run.x[s.step]) for s in spots]
        guesses = [each.run.part(each.step, each.run.steps) for each in spots]
        solving, workers = (self.plant, self.solver), self.workers
        if known := list(dataset.optima.values()):
            parts = *solving, ahead, workers, known, self.starts, guesses
            return ahead, solve_from_known(*parts, sparing=True)
        jobs = list(zip(ahead, guesses, strict=True))
        return ahead, workers.solve(functools.partial(_solve, *solving), jobs, "Solving", LOST)

    def _with(self, dataset: Dataset, spots: Sequence[Spot], found: Sequence[Optima]) -> Dataset:
        pairs = enumerate(zip(spots, found, strict=True), _next_number(dataset))
        solved = [(spot, each.modes[0].trajectory, n) for n, (spot, each) in pairs if each.modes]
        return dataclasses.replace(
            dataset,
            recordings=(*dataset.recordings, *(self._recording(*each) for each in solved)),
            scenarios=(*dataset.scenarios, *(s.scenario for s, *_ in solved if not s.step)),
            counts=dataset.counts + counted(found),
        )

    def _recording(self, spot: Spot, optimum: Trajectory, number: int) -> Recording:
        whole, own = spot.run.part(0, spot.step).then(optimum), slice(spot.step, None)
        labels = number, 0
        return Recording.of(self.plant, spot.scenario, whole, labels, tail=self.tail, optimal=own)


def _solve(plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory]) -> Optima:
    return find_optima(plant, solver, job[0], (), [job[1]], all_modes=False)


def _next_number(dataset: Dataset) -> int:
    return 1 + max(each.scenario for each in dataset.recordings)
