"""Simulating a response, and training a small neural part beside its linear one."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from ..base.arrays import Array
from ..importing.identified import Response, Weights
from ..plant.calls import call
from .free_runs import FreeRun, setting_rows
from .sampled import Sampled

_UNITS, _RIDGE = 4, 2e-5  # in each of the two layers; for each reading, on the neural weights
_LONGEST = 1.5  # a substep, in time constants of the fastest pole
_DOUBT = 0.1  # of half the output's range: what a start one deviation from the usual one costs
_Shapes = tuple[tuple[int, ...], ...]


def free_run(response: Response, run: Sampled) -> FreeRun:
    """In the output's unit. The start is the one that fits the first readings."""
    rows, u = np.flatnonzero(~np.isnan(run.y)), run.u(response.dead_times)
    first = rows[: setting_rows(len(rows))]

    def residuals(start: Array) -> Array:
        y = _simulated(response, start, u[: max(first, default=0) + 1], run.step)[first, 0]
        return np.append(np.nan_to_num(y - run.y[first], nan=1e3).clip(-1e3, 1e3), _DOUBT * start)

    start = least_squares(residuals, np.zeros(response.order), max_nfev=20).x
    scaled = run.y[rows], _simulated(response, start, u, run.step)[rows, 0]
    y, predicted = map(response.output.unscaled, scaled)
    return FreeRun(rows * run.step, y, predicted, len(first))


def with_network(response: Response, rng: np.random.Generator) -> Response:
    """It adds nothing yet."""
    linear = response.weights.linear
    inner, sensing = rng.normal(0, 0.6, (2, _UNITS, linear.shape[1]))
    return replace(
        response, weights=Weights(linear, inner, sensing, np.zeros((len(linear), _UNITS)))
    )


def trained(
    response: Response, starts: Array, runs: Sequence[Sampled]
) -> Iterator[tuple[Response, Array]]:
    """With each run's initial state, after each step of Levenberg-Marquardt on the free runs."""
    shapes, n = _shapes(response), response.order
    count, inputs = sum(map(math.prod, shapes)), [run.u(response.dead_times) for run in runs]
    point = np.append(_flat(response.weights), starts)
    ridge = np.zeros(len(point))
    ridge[response.weights.linear.size : count] = _RIDGE * sum(len(run.y) for run in runs)

    def at(point: Array) -> Response:
        return replace(response, weights=Weights(*_parts(point[:count], shapes)))

    def errors(point: Array, *, slopes: bool) -> Array:
        """By rows, the error and then any slopes."""
        blocks, own = [], at(point)
        for place, (run, u) in enumerate(zip(runs, inputs, strict=True)):
            rows = slice(count + n * place, count + n * (place + 1))
            found = _simulated(
                own, point[rows], u, run.step, _substeps(response, run.step), slopes=slopes
            )
            block = np.zeros((len(u), 1 + len(point) * slopes))
            block[:, 0] = found[:, 0] - run.y
            if slopes:
                block[:, 1 : 1 + count], block[:, 1:][:, rows] = found[:, 1:-n], found[:, -n:]
            blocks.append(block[~np.isnan(run.y)])
        return np.vstack(blocks)

    def loss(point: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            is_stable = at(point).poles.real.max() < 0
            return (
                np.square(errors(point, slopes=False)).sum() + ridge @ point**2
                if is_stable
                else np.inf
            )

    damping, least = 1.0, loss(point)
    while damping < 1e8:
        off, slopes = np.split(errors(point, slopes=True), [1], axis=1)
        curvature, gradient = (
            slopes.T @ slopes + np.diag(ridge),
            slopes.T @ off[:, 0] + ridge * point,
        )
        while damping < 1e8:
            tried = point - np.linalg.solve(curvature + damping * np.eye(len(point)), gradient)
            if (value := loss(tried)) < least:
                point, least, damping = tried, value, damping / 3
                yield at(point), point[count:].reshape(-1, n)
                break
            damping *= 4


def _substeps(response: Response, step: float) -> int:
    return math.ceil(float(np.abs(response.poles).max()) * step / _LONGEST)


def _simulated(
    response: Response,
    start: Array,
    u: Array,
    step: float,
    substeps: int = 0,
    *,
    slopes: bool = False,
) -> Array:
    """By rows, the scaled output, and then any slopes by the weights and the start."""
    weights, n = _flat(response.weights), response.order
    substeps = substeps or _substeps(response, step)
    first = np.append(start, np.eye(len(weights) + n, n, -len(weights)) if slopes else [])
    rows = np.column_stack([u, np.tile([*weights, step / substeps / response.time], (len(u), 1))])
    function = _over(_shapes(response), slopes, substeps * len(u))
    return call(function, first, rows.repeat(substeps, axis=0)).reshape(len(u), substeps, -1)[:, 0]


def _shapes(response: Response) -> _Shapes:
    return tuple(each.shape for each in response.weights)


def _flat(weights: Weights) -> Array:
    return np.concatenate([each.ravel() for each in weights])


def _parts(flat: Array, shapes: _Shapes) -> list[Array]:
    parts = np.split(flat, np.cumsum([math.prod(each) for each in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@functools.lru_cache(maxsize=32)
def _over(shapes: _Shapes, slopes: bool, rows: int) -> ca.Function:
    every = _step(shapes, slopes).mapaccum(rows)
    arguments = every.mx_in()
    return ca.Function("outputs", arguments, [every(*arguments)[1]])


@functools.lru_cache(maxsize=32)
def _step(shapes: _Shapes, slopes: bool) -> ca.Function:
    """One of the classic Runge-Kutta method, which also carries any slopes along."""
    transposed = [ca.SX.sym("w", columns, rows) for rows, columns in shapes]
    weights, flat = Weights(*(each.T for each in transposed)), ca.vertcat(*map(ca.vec, transposed))
    n, length = shapes[0][0] - 1, ca.SX.sym("length")
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", shapes[0][1] - n - 1)
    k = [weights.rates(x, u)]
    for share in (0.5, 0.5, 1):
        k.append(weights.rates(x + share * length * k[-1], u))
    both = ca.vertcat(x + length / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]), weights.output(x))
    carried = ca.SX.sym("slopes", n, (flat.shape[0] + n) * slopes)
    moved = ca.SX(n + 1, 0)
    if slopes:
        moved = ca.jacobian(both, x) @ carried + ca.horzcat(
            ca.jacobian(both, flat), ca.SX(n + 1, n)
        )
    results = ca.vertcat(both[:n], ca.vec(moved[:n, :])), ca.vertcat(both[n], moved[n, :].T)
    arguments = [ca.vertcat(x, ca.vec(carried)), ca.vertcat(u, flat, length)]
    return ca.Function("step", arguments, list(map(ca.densify, results)))
