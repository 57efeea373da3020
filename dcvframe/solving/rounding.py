"""Solving a plant with kinks or roots, on which a solver may go round in circles."""

from dataclasses import replace

import numpy as np

from ..plant.kinks import has_corner, smoothed
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from .ocp_solver import Guess, OCPSolver, Solution, SolveStatus

_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_ENOUGH = 1e-3


def solve_or_round(plant: Plant, solver: OCPSolver, scenario: Scenario, guess: Guess) -> Solution:
    """If the plant's own equations fail, those with rounded corners, less and less so."""
    hasty = has_corner(plant.dynamics) and not guess.optional
    exact = solver.solve(plant, scenario, replace(guess, optional=True) if hasty else guess)
    if exact.status is not SolveStatus.FAILED or guess.optional or not (twin := smoothed(plant)):
        return exact
    found = _rounded(twin, solver, scenario, guess)
    return found or (solver.solve(plant, scenario, guess) if hasty else exact)


def _rounded(twin: Plant, solver: OCPSolver, scenario: Scenario, guess: Guess) -> Solution | None:
    found = None
    for width in _WIDTHS[guess.close :]:
        rounded = replace(scenario, d=np.column_stack([scenario.d, np.full(scenario.steps, width)]))
        solution = solver.solve(twin, rounded, guess)
        if solution.trajectory is not None:
            guess = replace(guess, trajectory=solution.trajectory, close=True)
            found = solution if width <= _ENOUGH else found
        elif width <= _ENOUGH:
            break
    return found
