from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from dcvframe import OnlineSolver, Root, RootProblem, Status


@dataclass(frozen=True)
class Brent(OnlineSolver):
    """One root of one input, between its bounds."""

    tolerance: float

    def solve(self, problem: RootProblem) -> list[Root]:
        def h(u):
            return float(problem.h(np.array([[u]]))[0][0, 0])

        if h(-1.0) * h(1.0) < 0:
            u = brentq(h, -1, 1, xtol=self.tolerance)
            return [Root(np.array([u]), Status.ROOT, abs(h(u)))]
        if problem.positive_gain:
            return [Root(np.array([-1.0 if h(1.0) > 0 else 1.0]), Status.SATURATED, 0.0)]
        return [Root(problem.guess, Status.NO_ROOT, abs(h(problem.guess[0])))]
