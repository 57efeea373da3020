"""The intervals that a problem is solved on, and the search for them when the end is free."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcvframe import Array, Indices, Plant, Scenario, Solution, SolveStatus, Trajectory

_COARSE_INTERVALS = 32
_ATTEMPTS = 8
_SLIVER = 1e-4


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Interval lengths `fixed + shares * stretch`, in sampling times.

    The solver chooses the stretch between 0 and `max_stretch`, starting from `stretch`. Each
    interval is integrated in its number of `substeps`, called elements.
    """

    fixed: Array
    shares: Array
    substeps: Indices
    stretch: float = 0.0
    max_stretch: float = 0.0

    @property
    def elements(self) -> int:
        return int(self.substeps.sum())

    @property
    def last_elements(self) -> Indices:
        return np.cumsum(self.substeps) - 1

    @property
    def first_elements(self) -> Indices:
        return np.cumsum(self.substeps) - self.substeps


def solve_on_sampling_instants(
    plant: Plant,
    scenario: Scenario,
    guess: Trajectory,
    substeps: Indices,
    solve: Callable[[TimeGrid, Trajectory], Solution],
) -> Solution:
    """Call `solve` on as many grids as it takes to get whole sampling intervals.

    With a free final time their number is unknown. An evenly stretched grid estimates it; then
    only the last interval is free, and the number is corrected until that one fits.
    """
    limit, dt = scenario.steps, plant.horizon.dt
    if plant.horizon.kind != "free":
        return solve(TimeGrid(np.ones(limit), np.zeros(limit), substeps), guess)

    even = np.full(_COARSE_INTERVALS, 1 / _COARSE_INTERVALS)
    parts = np.full(_COARSE_INTERVALS, substeps.max())
    solution = solve(TimeGrid(0 * even, even, parts, min(guess.t[-1] / dt, limit), limit), guess)
    if solution.trajectory is None:
        return solution
    guess = solution.trajectory
    # The coarse grid is a little slower than the fine one will be.
    whole, retreat = max(0, math.ceil(0.999 * guess.t[-1] / dt) - 1), 1
    for _ in range(_ATTEMPTS):
        last = np.arange(whole + 1) == whole
        grid = TimeGrid(1.0 - last, 1.0 * last, substeps[: whole + 1], 1.0, limit - whole)
        solution = solve(grid, guess)
        if solution.trajectory is not None:
            guess = solution.trajectory
            length = guess.t[-1] / dt - whole
            if length > 1 + 2 * _SLIVER:
                whole += math.ceil(length - 2 * _SLIVER) - 1
                continue
            if length > _SLIVER or whole == 0:
                return solution
        # The run is over within the whole intervals, so there are too many of them.
        whole, retreat = max(0, whole - retreat), 2 * retreat
    return Solution(SolveStatus.FAILED, message="no number of intervals fits the final time")
