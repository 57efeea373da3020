"""Solves whose states and costs are checked against an integrator with error control."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..plant.calls import call
from ..plant.kinks import has_corner
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.simulation import integrator
from ..plant.trajectory import Trajectory
from ..plant.variants import as_solved
from .ocp_solver import Guess, OCPSolver, Solution, SolveStatus
from .rounding import solve_or_round

_MAX_DEFECT = 1e-5
_COST_NOISE, _MAX_COST_ERROR = 1e-6, 1e-4  # of the whole cost, in one interval
_AT_A_KINK = 10  # times that error, which more substeps reduce only slowly
_CHECK_TOLERANCE, _FEW_DOUBTS = 1e-7, 4
_REFINEMENTS = 4


def defects(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> tuple[Array, Array]:
    """Each interval's integration error relative to the size of the states, and its true cost.

    Every interval starts from the solver's own state: replaying the inputs from the first state
    would measure an unstable plant's divergence instead.
    """
    x, u, d = trajectory.x, trajectory.u, scenario.d[: trajectory.steps]
    sizes, lengths = np.maximum(scales(plant).x, np.abs(x).max(axis=0)), np.diff(trajectory.t)
    ends = integrator(plant, _CHECK_TOLERANCE).advance_each(x[:-1], u, d, lengths)
    # Where a state runs out within an interval, the error may be the check's own.
    doubts = np.flatnonzero(~(np.abs(ends[:, :-1] - x[1:]) <= _MAX_DEFECT * sizes).all(axis=1))
    if 0 < len(doubts) <= _FEW_DOUBTS:
        ends[doubts] = integrator(plant).advance_each(*(a[doubts] for a in (x, u, d, lengths)))
    ends[-1, -1] += call(plant.terminal_cost, x[-1], d[-1])[0]
    errors = np.abs(ends[:, :-1] - x[1:]) / sizes
    return np.where(np.isfinite(ends).all(axis=1), errors.max(axis=1), np.inf), ends[:, -1]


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
    plant, substeps = as_solved(plant), np.ones(scenario.steps, dtype=int)
    return solve_or_round(plant, solver, scenario, Guess(guess, substeps, close, optional))


def make_accurate(
    plant: Plant, solver: OCPSolver, scenario: Scenario, solution: Solution
) -> Solution:
    """Solve again, with more substeps in the inaccurate intervals, until none is left.

    The result has its true costs, so an error in the solver's that remains does no harm.
    """
    plant, substeps, usable = as_solved(plant), np.ones(scenario.steps, dtype=int), None
    allowed = _MAX_COST_ERROR * (_AT_A_KINK if has_corner(plant.running_cost) else 1)
    for refinement in range(_REFINEMENTS + 1):
        if (found := solution.trajectory) is None:
            return usable or solution
        errors, costs = defects(plant, scenario, found)
        size = max(found.size, 1e-3 * scales(plant).cost)
        off = np.nan_to_num(np.abs(costs - found.costs) / size, nan=np.inf)
        if errors.max() <= _MAX_DEFECT:
            # Below the check's own accuracy, the solver's figure is the better one.
            true = replace(found, costs=np.where(off > _COST_NOISE, costs, found.costs))
            usable = Solution(SolveStatus.SOLVED, true)
            if plant.discrete or off.max() <= allowed:
                break
        if refinement < _REFINEMENTS:
            # Near misses are refined too, since the solution moves when its neighbours are.
            worst = np.maximum(errors / _MAX_DEFECT, off / allowed)
            substeps[: len(errors)] *= np.select([worst > 100, worst > 1 / 2], [4, 2], 1)
            solution = solve_or_round(plant, solver, scenario, Guess(found, substeps, close=True))
    reason = "the states stay inaccurate with more substeps; shorten the sampling time"
    if plant.held:
        reason += ", or check that the solver applies `plant.hold`"
    return usable or Solution(SolveStatus.FAILED, message=reason)


def solve_from(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    guess: Trajectory,
    *,
    optional: bool = False,
) -> Solution:
    """The local optimum next to `guess`, a nearby one, with its states checked and refined.

    An `optional` solve gives up early, and gets no second solver.
    """
    rough = solve_roughly(plant, solver, scenario, guess, close=True, optional=optional)
    return make_accurate(plant, solver, scenario, rough)
