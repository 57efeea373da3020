"""The interface of optimal control solvers."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..base.arrays import Indices
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory


class SolveStatus(enum.Enum):
    """How a solve ended. An infeasible scenario is normal; a failed one is the solver's fault."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a solve starts.

    Attributes:
        trajectory: It may be shorter or longer than the answer.
        substeps: The least number of parts to integrate each interval in, shape
            (scenario.steps,). It starts as ones, and grows where the states prove inaccurate.
        close: Whether `trajectory` is the optimum of a nearby problem.
        optional: Whether one solution is known already, so that this try may give up early.
    """

    trajectory: Trajectory
    substeps: Indices
    close: bool = False
    optional: bool = False


@dataclass(frozen=True, eq=False)
class Solution:
    """A solve's outcome: a trajectory if it converged, and otherwise the solver's reason."""

    status: SolveStatus
    trajectory: Trajectory | None = None
    message: str = ""


class OCPSolver(ABC):
    """Solves one scenario's optimal control problem, with its disturbances known in advance.

    Instances are pickled for parallel workers, so build native solver objects on first use and
    keep them outside the instance. The result must not depend on earlier solves.
    """

    @abstractmethod
    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        """Find the local optimum that `guess` leads to, on the plant's sampling instants."""

    def check(self, plant: Plant) -> None:  # noqa: B027 (optional on purpose)
        """Raise `DCVError` if the solver cannot take this plant; called before any solving."""


@dataclass(frozen=True)
class WithFallback(OCPSolver):
    """Whatever `first` does not solve goes to `second`, whose verdict is final."""

    first: OCPSolver
    second: OCPSolver

    def check(self, plant: Plant) -> None:
        self.first.check(plant)
        self.second.check(plant)

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        solution = self.first.solve(plant, scenario, guess)
        if solution.status is SolveStatus.SOLVED:
            return solution
        return self.second.solve(plant, scenario, guess)
