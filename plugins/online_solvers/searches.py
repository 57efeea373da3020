"""The core's root search, from the previous input or from a grid."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from dcvframe import OnlineSolver, Root, RootProblem, Search


@dataclass(frozen=True, kw_only=True)
class Newton(OnlineSolver):
    """Finds one root, and so stays on its branch."""

    tolerance: Annotated[float, Field(gt=0, lt=1), "The |h| at which Newton's method stops"]
    max_iterations: Annotated[int, Field(gt=0, le=10_000), "From one start"]

    def solve(self, problem: RootProblem) -> list[Root]:
        return self.compiled_as().solve(problem)

    def compiled_as(self) -> Search:
        return Search(0, self.tolerance, self.max_iterations)


@dataclass(frozen=True, kw_only=True)
class Grid(Newton):
    """Finds every root that its points tell apart, and polishes each by Newton's method."""

    points: Annotated[int, Field(ge=3, le=1000), "Of the grid, for each input"]

    def compiled_as(self) -> Search:
        return Search(self.points, self.tolerance, self.max_iterations)
