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
        plant, first = self.plant, 1 + max(each.scenario for each in dataset.recordings)
        ahead = [remainder(plant, s.scenario, s.step, s.run.x[s.step]) for s in spots]
        found = self._solved(dataset, ahead, [s.run.part(s.step, s.run.steps) for s in spots])
        optima, fresh, new = dict(dataset.optima), {}, found[len(dataset.optima) :]
        for (number, (scenario, _)), each in zip(dataset.optima.items(), found, strict=False):
            if each.improved:
                fresh[number] = Recording.of(
                    plant, scenario, each.modes[0].trajectory, (number, 0), tail=self.tail
                )
            optima[number] = scenario, each.modes[0].trajectory
        for number, (spot, part, each) in enumerate(zip(spots, ahead, new, strict=True), first):
            for mode in each.modes[:1]:
                fresh[number] = self._recording(spot, mode.trajectory, number)
                if dataset.optima:
                    optima[number] = part, mode.trajectory
        kept = (each for each in dataset.recordings if each.scenario not in fresh)
        starts = (
            s.scenario for s, each in zip(spots, new, strict=True) if each.modes and not s.step
        )
        return dataclasses.replace(
            dataset,
            recordings=(*kept, *fresh.values()),
            scenarios=(*dataset.scenarios, *starts),
            counts=dataset.counts + counted(new),
            optima=optima,
        )

    def _solved(
        self, dataset: Dataset, ahead: list[Scenario], guesses: list[Trajectory]
    ) -> list[Optima]:
        """The dataset's optima, and then those of the new scenarios."""
        known, solving = list(dataset.optima.values()), (self.plant, self.solver)
        if not known:
            jobs = list(zip(ahead, guesses, strict=True))
            return self.workers.solve(functools.partial(_solve, *solving), jobs, "Solving", LOST)
        found = solve_from_known(*solving, ahead, self.workers, known, self.starts, guesses)
        old = [Optima(SolveStatus.SOLVED, (Mode(run, frozenset(), True),)) for _, run in known]
        scenarios = [*(each for each, _ in known), *ahead]
        return search_globally(*solving, scenarios, old + found, self.workers, searched=len(old))

    def _recording(self, spot: Spot, optimum: Trajectory, number: int) -> Recording:
        whole, own = spot.run.part(0, spot.step).then(optimum), slice(spot.step, None)
        labels = number, 0
        return Recording.of(self.plant, spot.scenario, whole, labels, tail=self.tail, optimal=own)


def _solve(plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory]) -> Optima:
    return find_optima(plant, solver, job[0], (), [job[1]], all_modes=False)
