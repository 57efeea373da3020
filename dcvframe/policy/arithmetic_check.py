"""Checking a DCV's `Arithmetic` against its `evaluate`, and its tape against NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Record, record
from ..base.errors import DCVError
from ..codegen.library import python_engine
from ..signals.features import Features, estimate_at, input_features, window_features
from ..tape.routines import routine
from ..tape.tracing import as_weights, blank_tape, traced
from .dcv import DCV, Arithmetic, Weights

_ALLOWED = "See 'A model that compiles' in the manual for what it may use."


def check_arithmetic(dcv: DCV, features: Features, windows: Array) -> None:
    """Raise `DCVError` unless all forms of the DCV agree at these windows."""
    if not (arithmetic := dcv.arithmetic(features)):
        return
    rng, probe = np.random.default_rng(0), _Probe(arithmetic, features, type(dcv).__name__)
    probe.expect(arithmetic.candidates or arithmetic.residual, "needs `candidates` or `residual`")
    points = [(each, rng.uniform(-1, 1, features.window.n_u)) for each in windows]
    for window, u in points:
        probe.compare_with(dcv, window, u)
    moved = {name: w + rng.normal(0, 0.01, w.shape) for name, w in arithmetic.weights.items()}
    other = arithmetic.with_weights(moved)
    stale = "gives another DCV from `with_weights` than its functions give with those weights"
    probe.compare_with(other, *points[0], moved, stale)
    try:
        tape = traced(blank_tape(record({"x": 0}), arithmetic.weights), "", probe.all, *points[0])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise probe.error(f"cannot be traced: {str(error).rstrip('.')}. {_ALLOWED}") from error
    engine = python_engine(tape)
    for point in points:
        *given, result = engine.parameters[""]
        given[0][:], given[1][:] = point
        engine.calls[""]()
        same = np.allclose(result, probe.all(tape.memory, *point), atol=1e-9, equal_nan=True)
        probe.expect(same, f"gives other numbers when it is traced than in NumPy. {_ALLOWED}")


@dataclass(frozen=True, eq=False)
class _Probe:
    arithmetic: Arithmetic
    features: Features
    name: str

    def error(self, problem: str) -> DCVError:
        return DCVError(f"The `arithmetic` of {self.name} {problem.rstrip('.')}.")

    def expect(self, holds: object, problem: str) -> None:
        if not holds:
            raise self.error(problem)

    @routine
    def all(self, memory: Record, window: Array, u: Array) -> Array:
        results = self._results(as_weights(self.arithmetic.weights), window, u)
        return np.concatenate([(np.zeros(1) + each).ravel() for each in results])

    def compare_with(
        self, dcv: DCV, window: Array, u: Array, weights: Weights | None = None, problem: str = ""
    ) -> None:
        first, second, *_ = self._results(weights or self.arithmetic.weights, window, u)
        if self.arithmetic.candidates:
            u, first, second = first[second.argmax()], 0 * u, None
        z, by_input = self.features(u[None], window)
        h, by_z = dcv.evaluate(z)
        same = np.allclose(h[0], first, atol=1e-6)
        same &= second is None or np.allclose((by_z @ by_input)[0], second, atol=1e-6)
        wrong = "an input that is no root of" if second is None else "another h or gain than"
        self.expect(same, problem or f"gives {wrong} `evaluate`")

    def _results(self, weights: Weights, window: Array, u: Array) -> list[Any]:
        """The two results of `candidates` or `residual`, and then any values to choose by."""
        own, n_u, seen = self.arithmetic, len(u), window_features(self.features, window)
        estimate = estimate_at(self.features, window)
        varying, tangents = input_features(self.features, u, window, estimate, tangents=True)
        if own.candidates:
            found: Any = own.candidates(weights, seen)
            heads = len(found[0]) if isinstance(found, tuple) else 1
            self._check_shapes("candidates", found, [(heads, n_u), (heads,)])
        elif own.residual:
            found = own.residual(weights, own.prepare(weights, seen), varying, tangents)
            self._check_shapes("residual", found, [(n_u,), (n_u, n_u)])
        scalars = {"cost_to_go": own.cost_to_go(seen)} if own.cost_to_go else {}
        scalars |= {"score": own.score(seen, varying)} if own.score else {}
        for name, each in scalars.items():
            self._check_shapes(name, (each,), [()])
        return [*found, *scalars.values()]

    def _check_shapes(self, name: str, found: Any, wanted: list[tuple[int, ...]]) -> None:
        parts = found if isinstance(found, tuple) else [found]
        shapes = [getattr(each, "shape", ()) for each in parts]
        self.expect(shapes == wanted, f"gives the shapes {shapes} from `{name}`, not {wanted}")
