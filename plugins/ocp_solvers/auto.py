"""Each solver where it is at its best."""

from collections.abc import Mapping

import numpy as np

from dcvframe import Array, Guess, Plant, Scenario, Solution, SolveStatus, Trajectory

from .collocation import Collocation
from .fatrop import Fatrop
from .ipopt import Ipopt
from .nlp_solver import NLPSolver
from .riccati.solver import Riccati, obstacle

_QUICK_ITERATIONS = 40
_LONG = 500  # states times steps; IPOPT takes tens of seconds to call such a problem infeasible


class Auto(NLPSolver):
    """The Riccati solver goes first. Then fatrop tries a close guess, and IPOPT takes the rest."""

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        if not obstacle(plant):
            first = Riccati(tolerance=self.tolerance, max_iterations=self.max_iterations)
            found = first.solve(plant, scenario, guess)
            if guess.close and not (found.trajectory or guess.optional):
                # A guess that ends early can lead the first run astray, which a held state cannot.
                found = first.solve(plant, scenario, _held(scenario, guess))
            # A second opinion on these would take most of a design's time.
            is_long = len(plant.states) * scenario.steps > _LONG and not plant.terminal_names
            sure = (guess.close or is_long) and found.status is SolveStatus.INFEASIBLE
            if found.trajectory or guess.optional or sure:
                return found
        return super().solve(plant, scenario, guess)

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


def _held(scenario: Scenario, guess: Guess) -> Guess:
    t, u = guess.trajectory.t[[0, -1]], guess.trajectory.u.mean(axis=0, keepdims=True)
    return Guess(Trajectory(t, np.tile(scenario.x0, (2, 1)), u, np.zeros(1)), guess.substeps)
