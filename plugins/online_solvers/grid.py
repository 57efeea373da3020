"""A search over all inputs on a grid, polished by Newton's method."""

import functools
import itertools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt

from dcvframe import Array, Mask, OnlineSolver, Root, RootProblem

from .iteration import iterate


@dataclass(frozen=True, kw_only=True)
class Grid(OnlineSolver):
    """Finds every root that the grid can tell apart. See `conf/online_solver/grid.yaml`."""

    points: Annotated[int, Field(ge=3)]
    tolerance: Annotated[float, Field(gt=0, lt=1)]
    max_iterations: PositiveInt

    def solve(self, problem: RootProblem) -> list[Root]:
        n_u = len(problem.guess)
        side = max(3, int(self.points ** (1 / n_u) + 1e-9))
        u = _lattice(side, n_u)
        h, _ = problem.h(u)
        if problem.positive_gain:
            # This is h inside the bounds, and zero too where h pushes an input against one.
            h = u - np.clip(u - h, -1, 1)
        promising = _near_roots(h.reshape(*[side] * n_u, n_u)).ravel()
        spacing = 2 / (side - 1)
        return iterate(problem, u[promising], spacing, self.tolerance, self.max_iterations)


@functools.cache
def _lattice(side: int, n_u: int) -> Array:
    return np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=n_u)))


def _near_roots(h: Array) -> Mask:
    """The points where |h| is no larger than at the neighbours, or where all of h changes sign."""
    size = np.abs(h).sum(axis=-1)
    lowest, crossing = np.ones(size.shape, dtype=bool), np.zeros(size.shape, dtype=bool)
    for axis in range(size.ndim):
        before = (*[slice(None)] * axis, slice(None, -1))
        after = (*[slice(None)] * axis, slice(1, None))
        rises = size[before] <= size[after]
        lowest[before] &= rises
        lowest[after] &= ~rises
        flips = (h[before] * h[after] < 0).all(axis=-1)
        crossing[before] |= flips & rises
        crossing[after] |= flips & ~rises
    return np.asarray(lowest | crossing)
