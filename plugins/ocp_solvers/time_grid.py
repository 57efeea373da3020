"""The intervals that a problem is solved on, and the search for them when the end is free."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcvframe import Array, Guess, Indices, Mask, Plant, Scenario, Solution, SolveStatus

_COARSE_INTERVALS = 32
_SIZE_STEP = 32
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
    def unit(self) -> float:
        """The size of the stretch."""
        return max(self.stretch, 1.0)

    @property
    def elements(self) -> int:
        return int(self.substeps.sum())

    @property
    def last_elements(self) -> Indices:
        return np.cumsum(self.substeps) - 1

    @property
    def first_elements(self) -> Indices:
        return np.cumsum(self.substeps) - self.substeps

    def instants(self, stretch: float) -> Array:
        """Where the intervals start and end."""
        return np.append(0, np.cumsum(self.fixed + self.shares * stretch))

    def padded(self, scenario: Scenario, size: int) -> tuple[Array, Array, Array]:
        """`fixed`, `shares` and the disturbances by element, with empty elements up to `size`."""
        fixed, shares = np.zeros((2, size))
        fixed[: self.elements] = np.repeat(self.fixed / self.substeps, self.substeps)
        shares[: self.elements] = np.repeat(self.shares / self.substeps, self.substeps)
        lengths = fixed + shares * self.stretch
        steps = np.minimum(np.cumsum(lengths) - lengths + 1e-9, scenario.steps - 1).astype(int)
        return fixed, shares, scenario.d[np.minimum(steps, steps[self.elements - 1])]


def program_size(plant: Plant, elements: int) -> int:
    """Room for the elements, in one of a few sizes, so that a few programs serve every length."""
    steps = plant.horizon.steps
    if elements <= _SIZE_STEP < steps:
        return min(_SIZE_STEP, 2 ** math.ceil(math.log2(max(elements, 8))))
    return steps + _SIZE_STEP * math.ceil((elements - steps) / _SIZE_STEP)


def holds_at_start(plant: Plant) -> Mask:
    """Which path constraints involve an input, and so hold at the start of an interval."""
    rows = [row for place in (0, 1) for row in plant.path.jac_sparsity(0, place).row()]
    return np.isin(np.arange(len(plant.path_names)), rows)


def solve_on_sampling_instants(
    plant: Plant, scenario: Scenario, guess: Guess, solve: Callable[[TimeGrid, Guess], Solution]
) -> Solution:
    """Call `solve` on as many grids as it takes to get whole sampling intervals.

    With a free final time their number is unknown. An evenly stretched grid estimates it; then
    only the last interval is free, and the number is corrected until that one fits.
    """
    limit, dt, substeps = scenario.steps, plant.horizon.dt, guess.substeps
    if plant.horizon.kind != "free":
        return solve(TimeGrid(np.ones(limit), np.zeros(limit), substeps), guess)

    count = limit if plant.held else _COARSE_INTERVALS  # longer ones would allow fewer moves
    even, parts = np.full(count, 1 / count), np.full(count, substeps.max())
    stretch = min(guess.trajectory.t[-1] / dt, limit)
    solution = solve(TimeGrid(0 * even, even, parts, stretch, limit), guess)
    if solution.trajectory is None:
        return solution
    latest = solution.trajectory
    # The coarse grid is a little slower than the fine one will be.
    whole, retreat = max(0, math.ceil(0.9997 * latest.t[-1] / dt) - 1), 1
    for _ in range(_ATTEMPTS):
        last = np.arange(whole + 1) == whole
        grid = TimeGrid(1.0 - last, 1.0 * last, substeps[: whole + 1], 1.0, limit - whole)
        solution = solve(grid, Guess(latest, substeps, close=True))
        if solution.trajectory is not None:
            latest = solution.trajectory
            length = latest.t[-1] / dt - whole
            if length > 1 + 2 * _SLIVER:
                whole += math.ceil(length - 2 * _SLIVER) - 1
                continue
            if length > _SLIVER or whole == 0:
                return solution
        elif retreat > 1:
            return solution  # fewer intervals did not help, so their number is not the cause
        # The run is over within the whole intervals, so there are too many of them.
        whole, retreat = max(0, whole - retreat), 2 * retreat
    return Solution(SolveStatus.FAILED, message="no number of intervals fits the final time")
