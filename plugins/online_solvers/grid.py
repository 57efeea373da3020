"""A search over all inputs, polished by Newton's method. The core's `search.c` is the same."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Annotated

import numpy as np
from pydantic import Field

from dcvframe import Array, OnlineSolver, Root, RootProblem, Search

from .iteration import Iteration

_Starts = Iterator[tuple[Array, float]]


@dataclass(frozen=True, kw_only=True)
class Grid(Iteration, OnlineSolver):
    """Finds every root that its points tell apart."""

    points: Annotated[int, Field(ge=3, le=1000), "Of the grid, for each input"]

    def solve(self, problem: RootProblem) -> list[Root]:
        u = self.compiled_as().grid(len(problem.guess))
        h, _ = problem.h(u)
        if len(problem.guess) > 1:
            starts = list(islice(_suggestions(problem, u, h), Search.MAX_STARTS - 1))
            return self.roots(problem, [*starts, (problem.guess, Search.REACH)])
        starts = list(islice(_on_a_line(problem, u[:, 0], h[:, 0]), Search.MAX_STARTS))
        return self.roots(problem, starts or [(u[np.abs(h).argmin()], 2 / (len(u) - 1))])

    def compiled_as(self) -> Search:
        return Search(self.points, self.tolerance, self.max_iterations)


def _on_a_line(problem: RootProblem, u: Array, h: Array) -> _Starts:
    """Each change of sign on the grid. Cells where h is bent and near zero are divided further."""
    spacing = 2 / (len(u) - 1)
    bends = np.pad(np.abs(np.diff(h, 2)), 1)
    crossed = (h[:-1] < 0) != (h[1:] < 0)
    clear = np.where(crossed, 0, np.minimum(np.abs(h[:-1]), np.abs(h[1:])))
    doubtful = np.maximum(bends[:-1], bends[1:]) > clear + Search.BEND * np.abs(np.diff(h))
    if problem.positive_gain and h[0] >= 0:
        yield u[:1], spacing
    for cell in np.flatnonzero(crossed | doubtful):
        places, values = u[cell : cell + 2], h[cell : cell + 2]
        if doubtful[cell]:
            inner = u[cell] + np.arange(1, Search.PARTS) * (spacing / Search.PARTS)
            places = np.insert(places, 1, inner)
            values = np.insert(values, 1, problem.h(inner[:, None])[0][:, 0])
        for a, width, left, right in zip(places, np.diff(places), values, values[1:], strict=False):
            if (left < 0) != (right < 0) and (left < 0 or not problem.positive_gain):
                yield np.array([a + width * (left / (left - right))]), float(width)
    if problem.positive_gain and h[-1] < 0:
        yield u[-1:], spacing


def _suggestions(problem: RootProblem, u: Array, h: Array) -> _Starts:
    """Each point suggests a root, u − h. These are the surest suggestions that differ.

    A contrastive h points to its root from afar, so the points need not fill the box, and their
    number grows only in proportion to the inputs.
    """
    suggested = np.clip(u - h, -1, 1) if problem.positive_gain else u
    doubt = np.abs(suggested - u if problem.positive_gain else h).sum(axis=1)
    while np.isfinite(doubt).any():
        best = suggested[doubt.argmin()]
        yield best, Search.REACH
        doubt[np.abs(suggested - best).max(axis=1) < Search.SAME_START] = np.inf
