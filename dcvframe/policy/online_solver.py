"""The interface of root finders."""

from abc import ABC, abstractmethod

from .roots import Root, RootProblem
from .search import Search


class OnlineSolver(ABC):
    """Finds roots of h. Subclasses are dataclasses, whose fields are stored in the policy."""

    @abstractmethod
    def solve(self, problem: RootProblem) -> list[Root]:
        """The distinct acceptable roots found or, if there is none, one NO_ROOT point."""

    def compiled_as(self) -> Search | None:
        """The compiled search that gives the same roots. With None, the policy runs in NumPy.

        It is not asked of a subclass that overrides `solve` and not this.
        """
        return None
