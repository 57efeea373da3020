"""Solves whose states are checked against an adaptive integrator."""

import numpy as np

from ..arrays import Array
from ..problem.integrator import IntegrationError
from ..problem.plant import Plant
from ..problem.scales import scales
from ..problem.scenarios import Scenario
from ..problem.simulation import integrator
from ..problem.trajectory import Trajectory
from .ocp import OCPSolver, Solution, SolveStatus

_MAX_DEFECT = 1e-5
_CHECK_TOLERANCE = 1e-8
_REFINEMENTS = 4


def defects(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> Array:
    """Each interval's integration error, relative to the size of the states.

    Every interval starts from the solver's own state: replaying the inputs from the first state
    would measure an unstable plant's divergence instead.
    """
    stepper, x = integrator(plant, _CHECK_TOLERANCE), trajectory.x
    sizes = np.maximum(scales(plant).x, np.abs(x).max(axis=0))
    errors = np.full(trajectory.steps, np.inf)
    for step, length in enumerate(np.diff(trajectory.t)):
        try:
            end, _ = stepper.advance(x[step], trajectory.u[step], scenario.d[step], length)
        except IntegrationError:
            continue
        errors[step] = np.max(np.abs(end - x[step + 1]) / sizes)
    return errors


def solve_roughly(
    plant: Plant, solver: OCPSolver, scenario: Scenario, guess: Trajectory
) -> Solution:
    """One solve with no substeps, not yet checked."""
    return solver.solve(plant, scenario, guess, np.ones(scenario.steps, dtype=int))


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
            solution = solver.solve(plant, scenario, solution.trajectory, substeps)
    return Solution(
        SolveStatus.FAILED,
        message="the states stay inaccurate with more substeps; shorten the sampling time",
    )


def solve_from(plant: Plant, solver: OCPSolver, scenario: Scenario, guess: Trajectory) -> Solution:
    """The local optimum that `guess` leads to, with its states checked and refined."""
    return make_accurate(plant, solver, scenario, solve_roughly(plant, solver, scenario, guess))
