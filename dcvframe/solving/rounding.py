"""Solving a plant with kinks or roots, on which a solver may go round in circles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..execution.work import Meter, add_work, count_work
from ..plant.kinks import moves_with_corners, smoothed
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from .ocp_solver import Guess, OCPSolver, Solution, SolveStatus

_WIDTHS = (0.2, 0.1, 0.04, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_ENOUGH = 1e-3
_FOR_A_SOLVE, _FOR_A_STATE = 2e-3, 4e-6  # seconds of guessing and checking; the second in each step


def solve_or_round(plant: Plant, solver: OCPSolver, scenario: Scenario, guess: Guess) -> Solution:
    """If the plant's own equations fail, those with rounded corners, less and less so."""
    add_work(Meter(solves=1))
    count_work(_FOR_A_SOLVE + _FOR_A_STATE * scenario.steps * len(plant.states))
    hasty = moves_with_corners(plant) and not guess.optional
    exact = solver.solve(plant, scenario, replace(guess, optional=True) if hasty else guess)
    if exact.status is not SolveStatus.FAILED or guess.optional or not (twin := smoothed(plant)):
        return exact
    found = _rounded(twin, solver, scenario, guess)
    return found or (solver.solve(plant, scenario, guess) if hasty else exact)


def _rounded(twin: Plant, solver: OCPSolver, scenario: Scenario, guess: Guess) -> Solution | None:
    path: dict[float, Trajectory] = {}
    for width in _WIDTHS:
        rounded = replace(scenario, d=np.column_stack([scenario.d, np.full(scenario.steps, width)]))
        start = replace(guess, trajectory=_predicted(path, width), close=True) if path else guess
        if found := solver.solve(twin, rounded, start).trajectory:
            path[width] = found
        elif width <= _ENOUGH:
            break
    least = min(path, default=np.inf)
    return Solution(SolveStatus.SOLVED, path[least]) if least <= _ENOUGH else None


def _predicted(path: Mapping[float, Trajectory], width: float) -> Trajectory:
    """On the line through the last two. Newton's method finds a corner only from within it."""
    narrower, wider = sorted(path)[0], sorted(path)[:2][-1]
    last, before = path[narrower], path[wider]
    if wider == narrower or before.steps != last.steps:
        return last
    share = (narrower - width) / (wider - narrower)
    x, u = last.x + share * (last.x - before.x), last.u + share * (last.u - before.u)
    return replace(last, x=x, u=u)
