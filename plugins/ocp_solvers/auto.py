"""Each of the two interior-point solvers where it is at its best."""

from collections.abc import Mapping

from dcvframe import Array, Solution

from .collocation import Collocation
from .fatrop import Fatrop
from .ipopt import Ipopt
from .nlp_solver import NLPSolver

_QUICK_ITERATIONS = 40


class Auto(NLPSolver):
    """fatrop tries a close guess. IPOPT takes the others, and whatever fatrop does not solve."""

    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        if close and not program.has_slacks:  # with those, fatrop seldom converges
            iterations = min(self.max_iterations, _QUICK_ITERATIONS)
            quick = Fatrop(degree=self.degree, tolerance=self.tolerance, max_iterations=iterations)
            found = quick.optimize(program, arguments, close=True)
            if not isinstance(found, Solution):
                return found
        return Ipopt(**vars(self)).optimize(program, arguments, close=close)
