"""Newton's method from the previous input."""

from dataclasses import dataclass

from dcvframe import OnlineSolver, Root, RootProblem, Search

from .iteration import Iteration


@dataclass(frozen=True, kw_only=True)
class Newton(Iteration, OnlineSolver):
    """Finds one root, and so stays on its branch."""

    def solve(self, problem: RootProblem) -> list[Root]:
        return self.roots(problem, [(problem.guess, Search.LOCAL_REACH)])

    def compiled_as(self) -> Search:
        return Search(0, self.tolerance, self.max_iterations)
