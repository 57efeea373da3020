"""Linear responses by their output error. Only the poles and dead times are searched for, since
all else then follows from linear least squares (variable projection)."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal
from scipy.optimize import least_squares

from ..base.arrays import Array
from ..importing.identified import Recorded, Response, Weights
from .sampled import Sampled

_ORDERS, _FASTEST, _SLOWEST = 4, 0.5, 20  # a time constant in steps, and in lengths of the record
_DAMPING = 0.02, 30
_LATEST = 0.2  # of the record's length: a dead time


class Shape(NamedTuple):
    """`lags` has logarithms: of each pair of poles' time and damping, and any single pole's time.

    Times are in steps.
    """

    lags: Array
    delays: Array

    @property
    def poles(self) -> Array:
        own = np.exp(self.lags)
        pairs = zip(own[0::2], own[1::2], strict=False)
        # Slightly apart, so that no two are ever the same.
        found = [np.roots([t**2, 2 * damping * t * (1 + 1e-7), 1]) for t, damping in pairs]
        return np.concatenate([*found, -1 / own[-1:] if len(own) % 2 else []]).astype(complex)


def shapes(runs: Sequence[Sampled]) -> Iterator[Shape]:
    """The best of each order, from 1 up."""
    longest, count = max(len(each.y) for each in runs), len(runs[0].inputs)
    lags, delays = np.log(np.geomspace(1, longest, 8))[:, None], np.zeros(count)
    late = np.append(0, np.geomspace(1, _LATEST * longest, 14))
    first = min((Shape(each, delays) for each in lags), key=lambda each: _loss(runs, each))
    for place in [*range(count)] * 2:
        others = (np.where(np.arange(count) == place, each, first.delays) for each in late)
        tried = itertools.starmap(Shape, itertools.product(np.add(first.lags, [[-1], [0]]), others))
        first = min(tried, key=lambda each: _loss(runs, each))
    yield (first := refined(runs, first))
    starts = (
        Shape(np.append(first.lags - 0.7, z), first.delays * s) for z in (0.2, -1) for s in (1, 0.3)
    )
    second = min((refined(runs, each) for each in starts), key=lambda each: _loss(runs, each))
    yield second
    for order in range(3, _ORDERS + 1):
        more = ([second.lags[0] + away, 0.2][: order - 2] for away in (-1.5, 1.5))
        starts = (Shape(np.append(second.lags, each), second.delays) for each in more)
        yield min((refined(runs, each) for each in starts), key=lambda each: _loss(runs, each))


def refined(runs: Sequence[Sampled], shape: Shape) -> Shape:
    order, longest = len(shape.lags), max(len(each.y) for each in runs)
    limits = np.log([[_FASTEST, _SLOWEST * longest], _DAMPING])
    bounds = np.vstack(
        [np.resize(limits, (order, 2)), [[0, _LATEST * longest]] * len(shape.delays)]
    )
    found = least_squares(
        lambda point: _solved(runs, Shape(*np.split(point, [order])))[1],
        np.concatenate(shape).clip(bounds[:, 0] + 1e-2, bounds[:, 1] - 1e-2),
        bounds=bounds.T,
        x_scale=np.append(np.ones(order), 1 + 0.1 * np.exp(shape.lags[0]) + 0 * shape.delays),
        ftol=1e-4,
        max_nfev=25,
    )
    return Shape(found.x[:order], found.x[order:].round(2))


def response(runs: Sequence[Sampled], shape: Shape, output: Recorded) -> tuple[Response, Array]:
    """With each run's initial state. The states are uncorrelated in the data, of unit variance."""
    (n, m), step, poles = map(len, shape), runs[0].step, shape.poles
    time, weights = _time(poles), _solved(runs, shape)[0]
    a, b = _companion(poles * time), weights[: n * m].reshape(m, n).T
    starts, block = weights[n * m + 1 :].reshape(-1, n), np.zeros((n + m, n + m))
    block[:n] = np.hstack([a, b])
    ad, bd = np.split(linalg.expm(block / time)[:n], [n], axis=1)
    system = ad, bd, np.eye(n), np.zeros((n, m)), 1
    pairs = zip(runs, starts, strict=True)
    x = np.vstack([signal.dlsim(system, r.u(shape.delays * step), x0=s)[1] for r, s in pairs])
    centre, (_, sizes, axes) = x.mean(axis=0), np.linalg.svd(x - x.mean(axis=0), False)
    back = axes.T * np.maximum(sizes, 1e-4 * sizes[0]) / np.sqrt(len(x))
    linear = np.vstack(
        [
            np.linalg.solve(back, np.column_stack([a @ back, b, a @ centre])),
            [*back[0], *np.zeros(m), centre[0] + weights[n * m]],
        ]
    )
    none = np.zeros((0, n + m + 1))
    own = Weights(linear, none, none, np.zeros((n + 1, 0)))
    found = Response(output, own, time * step, shape.delays * step)
    return found, np.linalg.solve(back, (starts - centre).T).T


def _time(poles: Array) -> float:
    return float(np.exp(-np.log(np.abs(poles)).mean()))


def _companion(poles: Array) -> Array:
    """In the observable canonical form, whose first state is the output."""
    return np.asarray(linalg.companion(np.poly(poles).real).T)


def _loss(runs: Sequence[Sampled], shape: Shape) -> float:
    return float(np.square(_solved(runs, shape)[1]).sum())


def _solved(runs: Sequence[Sampled], shape: Shape) -> tuple[Array, Array]:
    """B by columns, the offset and each run's initial state; and the errors."""
    poles, n = shape.poles, len(shape.lags)
    time, blocks = _time(poles), []
    rates, vectors = np.linalg.eig(_companion(poles * time).astype(complex))
    mixing, kept = vectors[0][:, None] * np.linalg.pinv(vectors), np.exp(rates / time)
    for place, run in enumerate(runs):
        u, starts = run.u(shape.delays * run.step), np.zeros((len(run.y), len(runs), n))
        pairs = zip(kept, rates, strict=True)
        modes = np.stack([signal.lfilter([0, (k - 1) / r], [1, -k], u, 0) for k, r in pairs], -1)
        starts[:, place] = (kept ** np.arange(len(u))[:, None] @ mixing).real
        parts = (modes @ mixing).real, np.ones(len(u)), starts
        blocks.append(np.hstack([each.reshape(len(u), -1) for each in parts]))
    y = np.concatenate([each.y for each in runs])
    basis, y = np.vstack(blocks)[~np.isnan(y)], y[~np.isnan(y)]
    weights = np.linalg.lstsq(basis, y, 1e-8)[0]
    return weights, basis @ weights - y
