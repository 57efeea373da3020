"""A beam search over schedules of allowed values, on the true cost and the learned cost-to-go."""

from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array
from ..tape.routines import routine
from ..tape.tracing import held
from .rollout import Forecaster

_WIDTH = 8


class Choices(Protocol):
    def later(self, root: Array, last: Array, waiting: Array) -> Array:
        """As the first `options` of `best_first_input`."""

    def holds(self, u: Array, last: Array, waiting: Array) -> Array:
        """For how many steps each input must keep its value in u."""


class _Beam(NamedTuple):
    """Schedules by rows: their first and last inputs, and where they have led at what cost.

    `bound` adds the cost-to-go, and is infinite in a row that is not used.
    """

    first: Array
    last: Array
    waiting: Array
    window: Array
    z: Array
    cost: Array
    bound: Array
    ended: Array


@routine
def best_first_input(
    forecast: Forecaster, choices: Choices, options: Array, last: Array, waiting: Array
) -> Array:
    """The `options` are by rows: the nearest to the root, the last input, and another near it.

    Each step tries the nearest, all that differ from it in one or two inputs, and the last. The
    search ends once the schedules that are left agree on their first input.
    """
    now, then = _blank(forecast, len(last)), _blank(forecast, len(last))
    now.last[0], now.waiting[0], now.bound[0] = held(last), waiting, 0.0
    now.window[0], now.z[0] = held(forecast.window), held(forecast.z)
    best: Array = held(options[0]).copy()
    for step in range(forecast.rollout.steps):
        then.bound[:] = np.inf
        for row in range(_WIDTH):
            if now.bound[row] < np.inf and now.ended[row] != 0:
                _keep(then, now, row)
            elif now.bound[row] < np.inf:
                own = held(options).copy()
                if step > 0:
                    root = forecast.finder.likeliest(now.window[row], now.last[row])
                    own[:] = choices.later(held(root), now.last[row], now.waiting[row])
                _branch(forecast, choices, now, row, own, then, step)
        if then.bound.min() == np.inf:
            break
        best[:] = then.first[then.bound.argmin()]
        if ((then.first == best).all(axis=1) | (then.bound == np.inf)).all():
            break
        for target, source in zip(now, then, strict=True):
            target[:] = source
    return best


@routine
def _blank(forecast: Forecaster, n_u: int) -> _Beam:
    first, last, waiting = np.zeros((_WIDTH, n_u)), np.zeros((_WIDTH, n_u)), np.zeros((_WIDTH, n_u))
    window, z = np.zeros((_WIDTH, len(forecast.window))), np.zeros((_WIDTH, len(forecast.z)))
    cost, bound, ended = np.zeros(_WIDTH), np.full(_WIDTH, np.inf), np.zeros(_WIDTH)
    return _Beam(first, last, waiting, window, z, cost, bound, ended)


@routine
def _branch(
    forecast: Forecaster,
    choices: Choices,
    now: _Beam,
    row: int,
    options: Array,
    then: _Beam,
    step: int,
) -> None:
    """A change is an input and a row of its options, counted as one number; the last is none."""
    n_u, nearest = options.shape[1], options[0]
    differs = np.concatenate([options[1] != nearest, options[2] != nearest, np.ones(1) > 0])
    values = np.concatenate([options[1], options[2], np.zeros(1)])
    for one in range(2 * n_u + 1):
        for other in range(one, (2 * n_u + 1) * bool(differs[one])):
            is_pair = other < 2 * n_u and other % n_u != one % n_u
            if differs[other] and (is_pair or other == 2 * n_u):
                u = nearest.copy()
                if one < 2 * n_u:
                    u[one % n_u] = values[one]
                if is_pair:
                    u[other % n_u] = values[other]
                _try(forecast, choices, now, row, u, then, step)
    if (options[1] != nearest).sum() > 2:
        _try(forecast, choices, now, row, options[1].copy(), then, step)


@routine
def _try(
    forecast: Forecaster, choices: Choices, now: _Beam, row: int, u: Array, then: _Beam, step: int
) -> None:
    window, z = now.window[row].copy(), now.z[row].copy()
    cost, ended = forecast.advance(window, z, u, step)
    cost += now.cost[row]
    bound, worst = cost if ended else cost + forecast.finder.cost_to_go(window), then.bound.argmax()
    if bound < then.bound[worst]:
        waiting = choices.holds(u, now.last[row], now.waiting[row])
        then.first[worst] = now.first[row] if step > 0 else u
        then.last[worst], then.waiting[worst] = u, np.maximum(waiting - 1, 0.0)
        then.window[worst], then.z[worst] = window, z
        then.cost[worst], then.bound[worst], then.ended[worst] = cost, bound, ended


@routine
def _keep(then: _Beam, now: _Beam, row: int) -> None:
    worst = then.bound.argmax()
    if now.bound[row] < then.bound[worst]:
        for target, source in zip(then, now, strict=True):
            target[worst] = source[row]
