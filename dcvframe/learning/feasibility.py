"""Telling the runs that no input could have saved from those that the policy lost."""

import bisect
import functools
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Mask
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver, SolveStatus

# Beside infeasible starts lie about this many, for each, that only exact inputs can save.
ON_THE_EDGE = 0.1


def hopeless(
    plant: Plant, solver: OCPSolver, scenarios: Sequence[Scenario], depths: Array, workers: Workers
) -> Mask:
    """Those whose violations' `depths` are no less than that of an infeasible one.

    A bisection finds that one with a few solves, and with one if the deepest is feasible.
    """
    order = np.argsort(-depths, kind="stable")[: np.count_nonzero(depths > 0)].tolist()
    solve = functools.partial(_is_feasible, plant, solver)

    def is_feasible(index: int) -> bool:
        return workers.solve(solve, [scenarios[index]], "Trying a broken run", lost=True)[0]

    count = 0
    if order and not is_feasible(order[0]):
        count = bisect.bisect_left(order, True, lo=1, key=is_feasible)
    return np.isin(np.arange(len(depths)), order[:count])


def _is_feasible(plant: Plant, solver: OCPSolver, scenario: Scenario) -> bool:
    found = find_optima(plant, solver, scenario, [0], all_modes=False)
    return found.status is not SolveStatus.INFEASIBLE
