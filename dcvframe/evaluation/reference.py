"""Held-out scenarios with their optima, which no real controller can beat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..solving.counts import SolveCounts
from ..solving.multistart import Optima
from ..solving.ocp_solver import OCPSolver
from ..solving.warm_starts import solve_thoroughly


@dataclass(frozen=True, eq=False)
class Reference:
    """The test scenarios that have a solution, each with its modes.

    Attributes:
        counts: What became of all scenarios tried.
        held_out: False only for a plant so certain that it has no scenario left to hold out.
    """

    scenarios: tuple[Scenario, ...]
    optima: tuple[Optima, ...]
    counts: SolveCounts
    held_out: bool

    @staticmethod
    def of(
        plant: Plant, tried: Sequence[Scenario], found: Sequence[Optima], *, held_out: bool = True
    ) -> "Reference":
        return Reference(
            tuple(each for each, optima in zip(tried, found, strict=True) if optima.modes),
            tuple(optima for optima in found if optima.modes),
            SolveCounts.of(plant, tried, found),
            held_out,
        )

    @property
    def trajectories(self) -> list[Trajectory]:
        """Each scenario's global optimum."""
        return [optima.modes[0].trajectory for optima in self.optima]


def solve_reference(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    *,
    training: Sequence[Scenario],
    starts: int,
    workers: Workers,
) -> Reference:
    """Solve, from every start, those of `scenarios` that are not among the `training` ones."""
    seen = {_identity(scenario) for scenario in training}
    fresh = [scenario for scenario in scenarios if _identity(scenario) not in seen]
    tried = fresh or list(scenarios)
    outcomes = solve_thoroughly(plant, solver, tried, workers, starts=starts)
    return Reference.of(plant, tried, outcomes, held_out=bool(fresh))


def _identity(scenario: Scenario) -> bytes:
    """Single precision, since two grids reach the same point with different rounding."""
    parts = (scenario.x0, scenario.d.ravel(), scenario.noise.ravel())
    return (np.concatenate(parts).astype(np.float32) + 0).tobytes()
