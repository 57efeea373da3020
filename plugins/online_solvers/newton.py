"""Newton's method from the previous input."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, PositiveInt

from dcvframe import OnlineSolver, Root, RootProblem

from .iteration import iterate

_REACH = 1.0  # half the range of an input


@dataclass(frozen=True, kw_only=True)
class Newton(OnlineSolver):
    """Finds one root, and so stays on its branch. See `conf/online_solver/newton.yaml`."""

    tolerance: Annotated[float, Field(gt=0, lt=1)]
    max_iterations: PositiveInt

    def solve(self, problem: RootProblem) -> list[Root]:
        return iterate(problem, problem.guess[None], _REACH, self.tolerance, self.max_iterations)
