"""Solves whose states are checked against an integrator with error control."""

import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.simulation import integrator
from ..plant.trajectory import Trajectory
from .ocp_solver import Guess, OCPSolver, Solution, SolveStatus

_MAX_DEFECT = 1e-5
_CHECK_TOLERANCE = 1e-7
_REFINEMENTS = 4


def defects(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> Array:
    """Each interval's integration error, relative to the size of the states.

    Every interval starts from the solver's own state: replaying the inputs from the first state
    would measure an unstable plant's divergence instead.
    """
    x, d = trajectory.x, scenario.d[: trajectory.steps]
    stepper = integrator(plant, _CHECK_TOLERANCE)
    ends = stepper.advance_each(x[:-1], trajectory.u, d, np.diff(trajectory.t))
    errors = np.abs(ends - x[1:]) / np.maximum(scales(plant).x, np.abs(x).max(axis=0))
    return np.asarray(np.where(np.isfinite(errors), errors, np.inf).max(axis=1))


def solve_roughly(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    guess: Trajectory,
    *,
    close: bool,
    optional: bool = False,
) -> Solution:
    """One solve with no substeps, not yet checked."""
    substeps = np.ones(scenario.steps, dtype=int)
    return solver.solve(plant, scenario, Guess(guess, substeps, close, optional))


def make_accurate(
    plant: Plant, solver: OCPSolver, scenario: Scenario, solution: Solution
) -> Solution:
    """Solve again, with more substeps in the inaccurate intervals, until none is left."""
    substeps = np.ones(scenario.steps, dtype=int)
    for refinement in range(_REFINEMENTS + 1):
        if solution.trajectory is None:
            return solution
        errors = defects(plant, scenario, solution.trajectory)
        if errors.max() <= _MAX_DEFECT:
            return solution
        if refinement < _REFINEMENTS:
            # Near misses are refined too, since the solution moves when its neighbours are.
            substeps[: len(errors)] *= np.select(
                [errors > 100 * _MAX_DEFECT, errors > _MAX_DEFECT / 2], [4, 2], 1
            )
            guess = Guess(solution.trajectory, substeps, close=True)
            solution = solver.solve(plant, scenario, guess)
    reason = "the states stay inaccurate with more substeps; shorten the sampling time"
    return Solution(SolveStatus.FAILED, message=reason)


def solve_from(plant: Plant, solver: OCPSolver, scenario: Scenario, guess: Trajectory) -> Solution:
    """The local optimum next to `guess`, a nearby one, with its states checked and refined."""
    rough = solve_roughly(plant, solver, scenario, guess, close=True)
    return make_accurate(plant, solver, scenario, rough)
