"""Where a law's candidate roots come from: the DCV itself, the built-in search, or any solver."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base.arrays import Array
from ..signals.features import Features, estimate_at, input_features, window_features
from ..tape.routines import routine
from ..tape.tracing import as_weights, scratch
from .dcv import DCV, Arithmetic
from .online_solver import OnlineSolver
from .roots import RootProblem, Roots, is_new
from .search import Curve, ProblemCurve, Search, newton_move, searched
from .status import Status

UNLIKELY = 7.0  # a head whose gate is this far below the highest, in the logarithm, is no root
_SAME_BRANCH = 0.05  # in scaled inputs
_HYSTERESIS = 3e-3  # of the range of the cost-to-go
_NEWTON_STEPS = 2  # for each later input of the safety filter's plan


def finder_for(features: Features, dcv: DCV, solver: OnlineSolver, *, lean: bool) -> "Finder":
    """What a class says of its compiled form does not hold for a subclass that computes anew."""
    is_current = _is_current(dcv, "arithmetic", "evaluate", "score")
    arithmetic = dcv.arithmetic(features) if is_current else None
    search = solver.compiled_as() if _is_current(solver, "compiled_as", "solve") else None
    if arithmetic and arithmetic.candidates and (search or not arithmetic.yields_to_solver):
        return Explicit(features, arithmetic)
    if arithmetic and search:
        lean = lean and bool(search.points and arithmetic.trained_gain)
        return Searched(features, arithmetic, dcv.positive_gain, search, lean)
    if arithmetic:
        reason = f"Its online solver, {type(solver).__name__}, has no C form; use grid or newton."
    else:
        reason = f"Its model gives a {type(dcv).__name__}, which has no `arithmetic` of its own."
    return Solved(features, dcv, solver, reason)


def _is_current(instance: object, method: str, *originals: str) -> bool:
    """Whether the method is defined no further up the classes than any of the originals."""
    own = (vars(each) for each in type(instance).__mro__)
    return method in next(each for each in own if each.keys() & {method, *originals})


@routine
def likely_heads(u: Array, gates: Array) -> tuple[Array, int]:
    """The inputs of those that differ, likeliest first, and their number."""
    left, kept, count = gates.copy(), np.zeros(u.shape), 0
    for rank in range(len(u)):
        head = left.argmax()
        if rank > 0 and not left[head] > gates.max() - UNLIKELY:
            break
        left[head] = -np.inf
        if is_new(kept.clip(-1, 1), count, u[head].clip(-1, 1), _SAME_BRANCH):
            kept[count] = u[head]
            count += 1
    return kept, count


@dataclass(frozen=True, eq=False)
class Explicit:
    """The DCV gives its roots in closed form."""

    features: Features
    arithmetic: Arithmetic

    @routine
    def _candidates(self, window: Array) -> tuple[Array, Array]:
        assert self.arithmetic.candidates
        weights = as_weights(self.arithmetic.weights)
        return self.arithmetic.candidates(weights, window_features(self.features, window))

    @routine
    def roots(self, window: Array, estimate: Array, guess: Array) -> Roots:
        heads, gates = self._candidates(window)
        u, count = likely_heads(heads, gates) if len(gates) > 1 else (heads, 1)
        status = np.where(np.abs(u).max(axis=1) > 1, Status.SATURATED, Status.ROOT)
        return Roots(u.clip(-1, 1), status, np.zeros(len(u)), np.zeros(len(u)), count)

    def best(self, roots: Roots, window: Array, estimate: Array, last: Array, known: Any) -> int:
        return 0

    @routine
    def likeliest(self, window: Array, guess: Array) -> Array:
        u, gates = self._candidates(window)
        best: Array = u[gates.argmax()]
        return best.clip(-1, 1)

    @routine
    def cost_to_go(self, window: Array) -> float:
        assert self.arithmetic.cost_to_go
        return self.arithmetic.cost_to_go(window_features(self.features, window))


class _Implicit:
    """What is the same for all that search for the roots of h."""

    features: Features

    def curve(self, window: Array, estimate: Array) -> Curve:
        raise NotImplementedError

    def scores(self, roots: Roots, window: Array, estimate: Array) -> Array | None:
        raise NotImplementedError

    @routine
    def best(self, roots: Roots, window: Array, estimate: Array, last: Array, known: Any) -> int:
        """The root of lowest cost or, for a DCV that knows no costs, the nearest to the last input.

        Hysteresis favours the nearest, so that branches of equal cost do not take turns.
        """
        rows, scores = np.arange(len(roots.u)), self.scores(roots, window, estimate)
        distances = np.where(rows < roots.found, ((roots.u - last) ** 2).sum(axis=1), np.inf)
        if scores is None:
            return int(distances.argmin())
        return int((scores - _HYSTERESIS * known * (rows == distances.argmin())).argmin())

    @routine
    def likeliest(self, window: Array, guess: Array) -> Array:
        """The root that a few of Newton's steps lead to."""
        curve, u = self.curve(window, estimate_at(self.features, window)), guess.copy()
        for _ in range(_NEWTON_STEPS):
            move = newton_move(*curve.at(u))
            u = (u + np.where(np.isfinite(move), move, 0.0)).clip(-1, 1)
        return u


@dataclass(frozen=True, eq=False)
class Searched(_Implicit):
    """The built-in search works on the DCV's own arithmetic."""

    features: Features
    arithmetic: Arithmetic
    positive_gain: bool
    search: Search
    lean: bool

    def curve(self, window: Array, estimate: Array) -> Curve:
        seen = window_features(self.features, window)
        prepared = self.arithmetic.prepare(as_weights(self.arithmetic.weights), seen).copy()
        return _Curve(self, window, estimate, prepared)

    @routine
    def roots(self, window: Array, estimate: Array, guess: Array) -> Roots:
        return searched(self.search, self.curve(window, estimate), guess, lean=self.lean)

    @routine
    def scores(self, roots: Roots, window: Array, estimate: Array) -> Array | None:
        if not self.arithmetic.score:
            return None
        seen, scores = window_features(self.features, window), np.full(len(roots.u), np.inf)
        for k in range(roots.found):
            varying, _ = input_features(self.features, roots.u[k], window, estimate, tangents=False)
            scores[k] = self.arithmetic.score(seen, varying) + roots.gain_error[k]
        return scores


class _Curve(NamedTuple):
    finder: Searched
    window: Array
    estimate: Array
    prepared: Array

    @property
    def positive_gain(self) -> bool:
        return self.finder.positive_gain

    @property
    def trained_gain(self) -> float:
        return self.finder.arithmetic.trained_gain

    @routine
    def at(self, u: Array, *, gain: bool = True) -> tuple[Array, Array]:
        features, arithmetic = self.finder.features, self.finder.arithmetic
        assert arithmetic.residual
        varying, tangents = input_features(features, u, self.window, self.estimate, tangents=gain)
        return arithmetic.residual(as_weights(arithmetic.weights), self.prepared, varying, tangents)

    @routine
    def scan(self, points: Array) -> Array:
        h = scratch(*points.shape)
        for k in range(len(points)):
            h[k] = self.at(points[k], gain=False)[0]
        return h


@dataclass(frozen=True, eq=False)
class Solved(_Implicit):
    """An online solver works on the DCV's `evaluate`. No tape can hold that, for the `reason`."""

    features: Features
    dcv: DCV
    solver: OnlineSolver
    reason: str

    def curve(self, window: Array, estimate: Array) -> Curve:
        return ProblemCurve(root_problem(self.features, self.dcv, window, window[:0], estimate))

    def roots(self, window: Array, estimate: Array, guess: Array) -> Roots:
        found = self.solver.solve(root_problem(self.features, self.dcv, window, guess, estimate))
        columns = zip(*((each.u, each.status, each.residual, 0.0) for each in found), strict=True)
        return Roots._make([*map(np.array, columns), len(found)])

    def scores(self, roots: Roots, window: Array, estimate: Array) -> Array | None:
        z, jacobian = self.features(roots.u, window, estimate)
        return self.dcv.score(z, self.dcv.evaluate(z)[1] @ jacobian)


Finder: TypeAlias = Explicit | Searched | Solved


def root_problem(
    features: Features, dcv: DCV, window: Array, guess: Array, estimate: Array | None = None
) -> RootProblem:
    """h as a function of u alone. Its gain is the total derivative, through any forecast."""

    def h(u: Array) -> tuple[Array, Array]:
        z, by_input = features(u, window, estimate)
        value, by_z = dcv.evaluate(z)
        return value, by_z @ by_input

    return RootProblem(h, guess, dcv.positive_gain)
