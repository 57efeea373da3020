"""The interface of optimal control solvers."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..arrays import Indices
from ..problem.plant import Plant
from ..problem.scenarios import Scenario
from ..problem.trajectory import Trajectory


class SolveStatus(enum.Enum):
    """How a solve ended. An infeasible scenario is normal; a failed one is the solver's fault."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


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
    def solve(
        self, plant: Plant, scenario: Scenario, guess: Trajectory, substeps: Indices
    ) -> Solution:
        """Find the local optimum that `guess` leads to, on the plant's sampling instants.

        `guess` may be shorter or longer than the answer. `substeps`, shape (scenario.steps,),
        is the least number of parts to integrate each interval in. It starts as ones, and the
        caller raises it where the states fail their accuracy check.
        """
