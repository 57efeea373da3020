from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dcvframe import Guess, OCPSolver, Plant, Scenario, Solution, SolveStatus, simulate


@dataclass(frozen=True)
class SLSQP(OCPSolver):
    """Single shooting, for short, stable problems whose only constraints are the inputs' bounds."""

    max_iterations: int

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        constrained = plant.path_names or plant.terminal_names or plant.horizon.kind == "free"
        if constrained or np.isfinite(plant.state_bounds).any():
            return Solution(SolveStatus.FAILED, message="slsqp handles no constraints")
        start = guess.trajectory.inputs_at((np.arange(scenario.steps) + 0.5) * plant.horizon.dt)

        def run(inputs):
            return simulate(plant, scenario, lambda step, x: inputs.reshape(start.shape)[step])[0]

        found = minimize(
            lambda inputs: run(inputs).cost,
            start.ravel(),
            method="SLSQP",
            bounds=np.tile(plant.input_bounds.T, (scenario.steps, 1)),
            options={"maxiter": self.max_iterations, "ftol": 1e-9},
        )
        if not found.success:
            return Solution(SolveStatus.FAILED, message=found.message)
        return Solution(SolveStatus.SOLVED, run(found.x))
