"""The built-in root search: safeguarded Newton iteration within the bounds, from a few starts."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, spread_points
from ..tape.algebra import inverted, is_positive_definite
from ..tape.routines import routine
from ..tape.tracing import by_precision, held, scratch
from .roots import Root, RootProblem, Roots, is_new
from .status import Status

_PROBE, _LEAN_STARTS, _LEAN_ITERATIONS = 0.6, 3, 5
# In single precision: the least tolerance, the same for a lean search, and `Search`'s limits.
_TOLERANCE, _LEAN_TOLERANCE, _SAME_ROOT, _FLAT = 1e-4, 4e-3, 1e-2, 1e-7


class Curve(Protocol):
    """h as a function of the scaled input alone. `trained_gain` is 0 if it has none."""

    @property
    def positive_gain(self) -> bool: ...

    @property
    def trained_gain(self) -> float: ...

    def at(self, u: Array) -> tuple[Array, Array]:
        """h, and its gain dh/du."""

    def scan(self, points: Array) -> Array:
        """h at each row."""


class ProblemCurve(NamedTuple):
    problem: RootProblem
    trained_gain: float = 0.0

    @property
    def positive_gain(self) -> bool:
        return self.problem.positive_gain

    def at(self, u: Array) -> tuple[Array, Array]:
        [h], [gain] = self.problem.h(u[None])
        return h, gain

    def scan(self, points: Array) -> Array:
        return self.problem.h(points)[0]


@dataclass(frozen=True)
class Search:
    """The settings of the compiled root search; with no `points`, it starts at the last input."""

    MAX_STARTS = 8
    PARTS, BEND = 9, 0.02  # a cell is divided into these, if h bends by this share of its change
    SAME_START, SAME_ROOT = 0.15, 1e-4
    REACH, LOCAL_REACH, REGROWTH = 0.5, 1.0, 1.25  # the longest move, and how a cut one recovers
    FLAT = 1e-14  # a gain below this gives no direction

    points: int
    tolerance: float
    max_iterations: int

    def grid(self, n_u: int) -> Array:
        """Where h is looked at first, shape (points * n_u, n_u)."""
        if n_u == 1:
            return np.linspace(-1, 1, self.points)[:, None]
        return spread_points(self.points * n_u, n_u)

    def solve(self, problem: RootProblem) -> list[Root]:
        """The distinct roots that its starts lead to or, if there is none, the best point."""
        with np.errstate(all="ignore"):
            return searched(self, ProblemCurve(problem), problem.guess, lean=False).listed()


@routine
def searched(search: Search, curve: Curve, guess: Array, *, lean: bool) -> Roots:
    """A `lean` search takes few steps from few starts, for a small processor."""
    most = _LEAN_STARTS if lean else Search.MAX_STARTS if search.points else 1
    starts = _Starts(scratch(most, len(guess)), scratch(most), scratch(1))
    starts.size[0] = 0
    if lean:
        _probe(curve, guess, starts)
    elif not search.points:
        starts.add(guess, Search.LOCAL_REACH)
    elif len(guess) == 1:
        _bracket(curve, search.grid(1), starts)
    else:
        _suggest(curve, search.grid(len(guess)), guess, starts)
    ends, count = np.full((most, len(guess) + 3), np.inf), int(starts.size[0])
    for k in range(count):
        ends[k] = _iterate(search, curve, starts.u[k], starts.reach[k], lean=lean)
    # Without a sign to go by, a slope towards a bound is weak evidence beside a true root.
    strict = not curve.positive_gain and (ends[:, -3] == Status.ROOT).any()
    best, found = ends[ends[:, -2].argmin()].copy(), 0
    apart = by_precision(Search.SAME_ROOT, _SAME_ROOT)
    for k in range(count):
        fresh = is_new(ends[:, :-3], found, ends[k, :-3], apart)
        if fresh and ends[k, -3] <= (Status.ROOT if strict else Status.SATURATED):
            ends[found] = ends[k]
            found += 1
    if found == 0:
        ends[0] = best
    return Roots(ends[:, :-3], ends[:, -3], ends[:, -2], ends[:, -1], max(found, 1))


@routine
def newton_move(h: Array, gain: Array) -> Array:
    """-G⁻¹h, or no move where G is singular."""
    flat = by_precision(Search.FLAT, _FLAT)
    if len(h) == 1:
        return -h / gain[0] if abs(gain[0, 0]) > flat else np.zeros(1)
    inverse, determinant = inverted(gain)
    return -(inverse @ h) if determinant > flat ** len(h) else np.zeros(len(h))


class _Starts(NamedTuple):
    """Points with the longest move from each. `size` holds how many there are."""

    u: Array
    reach: Array
    size: Array

    @routine
    def add(self, u: Array, reach: float) -> None:
        if self.size[0] < len(self.u):
            self.u[int(self.size[0])], self.reach[int(self.size[0])] = u, reach
            self.size[0] += 1


@routine
def _bracket(curve: Curve, points: Array, starts: _Starts) -> None:
    """Each change of sign on a grid. Cells where h is bent and near zero are divided further."""
    u, h, spacing = points[:, 0], curve.scan(points)[:, 0], 2 / (len(points) - 1)
    bends = np.concatenate([[0.0], np.abs(h[:-2] - 2 * h[1:-1] + h[2:]), [0.0]])
    if curve.positive_gain and h[0] >= 0:
        starts.add(points[0], spacing)
    for i in range(len(u) - 1):
        clear = 0.0 if (h[i] < 0) != (h[i + 1] < 0) else min(abs(h[i]), abs(h[i + 1]))
        if max(bends[i], bends[i + 1]) > clear + Search.BEND * abs(h[i + 1] - h[i]):
            fine = u[i] + np.arange(Search.PARTS + 1) * (spacing / Search.PARTS)
            values = np.concatenate([[h[i]], curve.scan(fine[1:-1, None])[:, 0], [h[i + 1]]])
            for k in range(Search.PARTS):
                _add_crossing(curve, fine[k], fine[k + 1], values[k], values[k + 1], starts)
        else:
            _add_crossing(curve, u[i], u[i + 1], h[i], h[i + 1], starts)
    if curve.positive_gain and h[-1] < 0:
        starts.add(points[-1], spacing)
    if starts.size[0] == 0:
        starts.add(points[np.abs(h).argmin()], spacing)


@routine
def _add_crossing(
    curve: Curve, left: float, right: float, before: float, after: float, starts: _Starts
) -> None:
    if (before < 0) != (after < 0) and (before < 0 or not curve.positive_gain):
        secant = left + (right - left) * (before / (before - after))
        starts.add(np.ones(1) * secant, right - left)


@routine
def _suggest(curve: Curve, points: Array, guess: Array, starts: _Starts) -> None:
    """Each point suggests a root, u − h. The surest that differ are kept, and the last input.

    A contrastive h points to its root from afar, so the points need not fill the box, and their
    number grows only in proportion to the inputs.
    """
    h = curve.scan(points)
    suggested = (points - h).clip(-1, 1) if curve.positive_gain else points
    doubt = np.abs(suggested - points if curve.positive_gain else h).sum(axis=1)
    for _ in range(Search.MAX_STARTS - 1):
        best = doubt.argmin()
        if not doubt[best] < np.inf:
            break
        starts.add(suggested[best], Search.REACH)
        alike = np.abs(suggested - suggested[best]).max(axis=1) < Search.SAME_START
        doubt[:] = np.where(alike, np.inf, doubt)
    starts.add(guess, Search.REACH)


@routine
def _probe(curve: Curve, guess: Array, starts: _Starts) -> None:
    """The last input, and that with each entry near either bound, suggest a root each."""
    for probe in range(-1, 2 * len(guess)):
        u = guess.copy()
        if probe >= 0:
            u[probe // 2] = _PROBE if probe % 2 else -_PROBE
        repeated = probe >= 0 and np.abs(u - guess).max() < Search.SAME_START
        if starts.size[0] < len(starts.u) and not repeated:
            suggested = (u - curve.scan(u[None])[0] / curve.trained_gain).clip(-1, 1)
            if is_new(starts.u, int(starts.size[0]), suggested, Search.SAME_START):
                starts.add(suggested, Search.REACH)


@routine
def _iterate(search: Search, curve: Curve, start: Array, longest: float, *, lean: bool) -> Array:
    """The root or else the best point, followed by its status, residual and gain's error.

    No move is longer than the reach, which halves whenever the direction turns back. So where
    Newton's method would cycle or overshoot, the iteration falls back to bisection.
    """
    u, previous, reach = held(start).copy(), np.zeros(len(start)), float(longest)
    best = np.concatenate([u, [Status.NO_ROOT, np.inf, 0.0]])
    rough = max(search.tolerance, _LEAN_TOLERANCE if lean else _TOLERANCE)
    tolerance = by_precision(search.tolerance, rough)
    for _ in range(min(search.max_iterations, _LEAN_ITERATIONS if lean else 10**6)):
        move, status, residual, gain_error = _direction(curve, u)
        length = np.abs(move).max()
        # A small h alone proves nothing where h is flat, so the move must be small too.
        if status != Status.NO_ROOT and max(residual, length * length) <= tolerance:
            # The last move gives the root's derivative. Single precision stops early, and takes it.
            root = u + by_precision(move - held(move), move)
            return np.concatenate([root.clip(-1, 1), [status, residual, gain_error]])
        if residual < best[-2]:
            best[:-3], best[-2] = u, residual
        if not (length > 0 and length < np.inf):
            break
        if move @ previous < 0:
            reach = np.abs(previous).max() / 2
        moved = held((u + move * min(reach / length, 1.0)).clip(-1, 1))
        previous, u, reach = moved - u, moved, min(Search.REGROWTH * reach, longest)
    return best


@routine
def _direction(curve: Curve, u: Array) -> tuple[Array, int, float, float]:
    """The move from u, and the status, residual and gain's error that u would have as a root."""
    (h, gain), unit = curve.at(u), np.eye(len(u))
    error = ((gain / curve.trained_gain - unit) ** 2).sum() if curve.trained_gain else 0.0
    pull = -h if curve.positive_gain else newton_move(h, gain)
    saturated = (np.abs(u) >= 1) & (pull * u > 0)
    free_h = np.where(saturated, 0.0, h)
    free_gain = np.where(saturated[:, None] | saturated, unit, gain)
    residual, flat = np.abs(free_h).max(), by_precision(Search.FLAT, _FLAT)
    if not curve.positive_gain or is_positive_definite(free_gain + free_gain.T - 2 * flat * unit):
        status = Status.SATURATED if saturated.any() else Status.ROOT
        return newton_move(free_h, free_gain), status, residual, error
    # Where h falls, Newton's method heads for a spurious root; going against h leaves it.
    move = -free_h / residual if residual > 0 else np.where(saturated, 0.0, 1.0)
    return move, Status.NO_ROOT, residual, error
