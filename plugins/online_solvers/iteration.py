"""Safeguarded Newton iteration within the bounds. The core's `newton.c` does the same."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from dcvframe import Array, Root, RootProblem, Search, Status


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """The settings and the work that both solvers share."""

    tolerance: Annotated[float, Field(gt=0, lt=1), "The |h| at which Newton's method stops"]
    max_iterations: Annotated[int, Field(gt=0, le=10_000), "From one start"]

    def roots(self, problem: RootProblem, starts: Iterable[tuple[Array, float]]) -> list[Root]:
        """The distinct roots that the starts, each with its reach, lead to; else the best point."""
        ends = [self._iterate(problem, *start) for start in starts]
        # Without a sign to go by, a slope towards a bound is weak evidence beside a true root.
        strict = not problem.positive_gain and any(end.status is Status.ROOT for end in ends)
        roots: list[Root] = []
        for end in ends:
            fresh = all(np.abs(root.u - end.u).max() > Search.SAME_ROOT for root in roots)
            if fresh and end.status <= (Status.ROOT if strict else Status.SATURATED):
                roots.append(end)
        return roots or [min(ends, key=lambda end: end.residual)]

    def _iterate(self, problem: RootProblem, u: Array, longest: float) -> Root:
        """No move is longer than the reach, which halves whenever the direction turns back.

        So where Newton's method would cycle or overshoot, the iteration falls back to bisection.
        """
        previous, reach, best = np.zeros_like(u), longest, Root(u, Status.NO_ROOT, np.inf)
        for _ in range(self.max_iterations):
            at, move = _direction(problem, u)
            length = float(np.abs(move).max())
            # A small h alone proves nothing where h is flat, so the move must be small too.
            if (
                at.status is not Status.NO_ROOT
                and max(at.residual, length * length) <= self.tolerance
            ):
                return at
            if at.residual < best.residual:
                best = Root(u, Status.NO_ROOT, at.residual)
            if not 0 < length < np.inf:
                break
            if move @ previous < 0:
                reach = float(np.abs(previous).max()) / 2
            moved = np.clip(u + move * min(1, reach / length), -1, 1)
            previous, u, reach = moved - u, moved, min(Search.REGROWTH * reach, longest)
        return best


def _direction(problem: RootProblem, u: Array) -> tuple[Root, Array]:
    """What u would be as a root, and the move from it."""
    [h], [gain] = problem.h(u[None])
    pull = -h if problem.positive_gain else _newton_move(h, gain)
    saturated = (np.abs(u) >= 1) & (pull * u > 0)
    h = np.where(saturated, 0, h)
    gain = np.where(saturated[:, None] | saturated, np.eye(len(u)), gain)
    residual = float(np.abs(h).max())
    if not problem.positive_gain or np.linalg.eigvalsh(gain + gain.T)[0] > 2 * Search.FLAT:
        status = Status.SATURATED if saturated.any() else Status.ROOT
        return Root(u, status, residual), _newton_move(h, gain)
    # Where h falls, Newton's method heads for a spurious root; going against h leaves it.
    return Root(u, Status.NO_ROOT, residual), -h / residual if residual else 1.0 * ~saturated


def _newton_move(h: Array, gain: Array) -> Array:
    """-G⁻¹h, or no move where G is singular."""
    if abs(np.linalg.det(gain)) > Search.FLAT ** len(h):
        return np.asarray(-np.linalg.solve(gain, h))
    return np.zeros_like(h)
