"""Held-out scenarios with their optima, which no real controller can beat."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..execution.workers import Workers
from ..loop.accurate import Controller
from ..loop.runs import run_all
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..solving.counts import SolveCounts
from ..solving.global_search import search_globally
from ..solving.multistart import Optima
from ..solving.ocp_solver import OCPSolver
from ..solving.tails import Solved
from ..solving.warm_starts import solve_thoroughly
from .end_state import doubled, is_settled, lengthened


@dataclass(frozen=True, eq=False)
class Reference:
    """The test scenarios that have a solution, each with its modes.

    Attributes:
        best: Each one's global optimum, over two horizons where its end state needs a price.
        unsolved: The other scenarios that were tried, each with what became of it.
        held_out: False only for a plant so certain that it has no scenario left to hold out.
        corrected: How many of the optima come from a controller's run that beat the solver.
    """

    plant: Plant
    solver: OCPSolver
    scenarios: tuple[Scenario, ...]
    optima: tuple[Optima, ...]
    best: tuple[Trajectory, ...]
    unsolved: tuple[tuple[Scenario, Optima], ...] = ()
    held_out: bool = True
    corrected: int = 0

    @staticmethod
    def of(
        plant: Plant,
        solver: OCPSolver,
        tried: Sequence[Scenario],
        found: Sequence[Optima],
        workers: Workers,
        *,
        held_out: bool = True,
        policy: Controller | None = None,
    ) -> "Reference":
        SolveCounts.of(plant, tried, found)  # raises if nothing was solved
        pairs = list(zip(tried, found, strict=True))
        scenarios, optima = zip(*(pair for pair in pairs if pair[1].modes), strict=True)
        best = [each.modes[0].trajectory for each in optima]
        if plant.horizon.kind == "infinite" and not all(map(is_settled, best)):
            runs = _runs(plant, policy, [doubled(plant, each) for each in scenarios], workers)
            jobs = list(zip(scenarios, best, runs, strict=True))
            lengthen = functools.partial(_lengthened, plant, solver)
            longer = workers.solve(lengthen, jobs, "Pricing the end states", lost=None)
            best = [new or old for new, old in zip(longer, best, strict=True)]
        unsolved = tuple(pair for pair in pairs if not pair[1].modes)
        return Reference(plant, solver, scenarios, optima, tuple(best), unsolved, held_out)

    def first(self, count: int) -> "Reference":
        parts = {name: getattr(self, name)[:count] for name in ("scenarios", "optima", "best")}
        return replace(self, **parts)

    @property
    def counts(self) -> SolveCounts:
        """What became of all scenarios tried."""
        found = [*self.optima, *(optima for _, optima in self.unsolved)]
        return SolveCounts.of(self.plant, self.scenarios, found)

    @functools.cached_property
    def trajectories(self) -> list[Trajectory]:
        """Each scenario's global optimum, within the horizon."""
        return [each.part(0, min(each.steps, self.plant.horizon.steps)) for each in self.best]

    @functools.cached_property
    def unpriced(self) -> list[bool]:
        """Where an infinite horizon has no solution when it is twice as long."""
        horizon = self.plant.horizon
        return [
            horizon.kind == "infinite" and each.steps == horizon.steps and not is_settled(each)
            for each in self.best
        ]


def _lengthened(
    plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory, Trajectory | None]
) -> Trajectory | None:
    return lengthened(plant, solver, *job)


def _runs(
    plant: Plant, policy: Controller | None, scenarios: Sequence[Scenario], workers: Workers
) -> list[Trajectory | None]:
    """The policy's, where it finishes. On a static map they would guess nothing."""
    if not policy or plant.horizon.steps == 1:
        return [None] * len(scenarios)
    return [
        r.trajectory if r.finished else None for r in run_all(plant, policy, scenarios, workers)
    ]


def solve_reference(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    *,
    training: Sequence[Scenario],
    starts: int,
    workers: Workers,
    known: Sequence[Solved] = (),
    policy: Controller | None = None,
) -> Reference:
    """Solve those of `scenarios` that are not among the `training` ones.

    They start from the `policy`'s own runs and from the starts of `solve_thoroughly`. Then comes
    the global search, with the `known` optima to draw on.
    """
    seen = {_identity(scenario) for scenario in training}
    fresh = [scenario for scenario in scenarios if _identity(scenario) not in seen]
    tried = fresh or list(scenarios)
    guesses = [[each] if each else [] for each in _runs(plant, policy, tried, workers)]
    found = solve_thoroughly(plant, solver, tried, workers, starts=starts, guesses=guesses)
    found = search_globally(plant, solver, tried, found, workers, known)
    return Reference.of(plant, solver, tried, found, workers, held_out=bool(fresh), policy=policy)


def _identity(scenario: Scenario) -> bytes:
    """Single precision, since two grids reach the same point with different rounding."""
    parts = (scenario.x0, scenario.d.ravel(), scenario.noise[scenario.noise != 0])
    return (np.concatenate(parts).astype(np.float32) + 0).tobytes()
