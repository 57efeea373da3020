"""A model from data alone. Its order and any neural part are chosen on data that was kept out."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..importing.identified import Recorded, Response
from . import linear, neural
from .free_runs import FreeRun, error_of
from .records import Run
from .sampled import Sampled

_AS_GOOD, _CLEARLY_BETTER = 1.1, 0.85  # times the other's error
_NEAR_THE_NOISE = 1.5  # times; a linear model that errs less is enough
_NETWORKS, _ITERATIONS, _AFTERWARDS = 6, 60, 30
_EXPLAINED = 0.75  # of the output's standard deviation: the largest error of a usable model
_OWN = 0.1  # of an input's standard deviation, which the others must leave unexplained
_HOLD = 30  # steps of the data: for each level of a test signal, if nothing better is known


class Chosen(NamedTuple):
    """The errors and the free runs are of the models that had not seen those runs."""

    response: Response
    linear_error: float
    neural_error: float | None
    gains: Array
    free_runs: Sequence[FreeRun]

    def figures(self, inputs: Sequence[str]) -> dict[str, Any]:
        return {
            "order": self.response.order,
            "time_constant": -1 / float(self.response.poles.real.max()),
            "units": 2 * len(self.response.weights.inner),
            "linear_error": self.linear_error,
            "neural_error": self.neural_error,
            "gains": dict(zip(inputs, self.gains.tolist(), strict=True)),
            "dead_times": dict(zip(inputs, self.response.dead_times.tolist(), strict=True)),
        }


def check_excitation(runs: Sequence[Run], names: Sequence[str], step: float, unit: str) -> None:
    """Each input must move, and otherwise than the others."""
    u = np.vstack([np.column_stack([run.values[name] for name in names]) for run in runs])
    u = u - u[0]
    u -= u.mean(axis=0)
    for place, name in enumerate(names):
        others, own = np.delete(u, place, axis=1), u[:, place]
        left = own - others @ np.linalg.lstsq(others, own)[0]
        if left.std() <= _OWN * own.std():
            how = "only together with the other inputs" if own.any() else "too little"
            raise DCVError(
                f"'{name}' moves {how} in the data that is fitted. {_advice(_HOLD * step, unit)}"
            )


def chosen(
    runs: Sequence[Run],
    held_out: Sequence[Run],
    whole: Sequence[Run],
    inputs: Sequence[Recorded],
    output: Recorded,
    clock: tuple[float, str],
) -> Chosen:
    """What was chosen is then fitted to the `whole` data. `clock` is the step and its unit."""
    fitted, tested, every = (
        [
            own
            for run in each
            if not np.isnan((own := Sampled.of(run, inputs, output, clock[0])).y).all()
        ]
        for each in (runs, held_out, whole)
    )
    if not tested or sum(np.isfinite(each.y).sum() for each in fitted) < 20 * len(inputs):
        raise DCVError(
            f"'{output.name}' has too few readings. {_advice(_HOLD * clock[0], clock[1])}"
        )

    def error(response: Response) -> float:
        return error_of([neural.free_run(response, each) for each in tested])

    shapes = list(linear.shapes(fitted))
    candidates = [linear.response(fitted, each, output) for each in shapes]
    errors, noise = [error(each) for each, _ in candidates], _noise(whole, output)
    place = next(i for i, each in enumerate(errors) if each <= _AS_GOOD * min(errors))
    best, neural_error = candidates[place][0], None
    final = linear.response(every, linear.refined(every, shapes[place]), output)[0]
    gains = _gains(final, inputs)
    if errors[place] > _NEAR_THE_NOISE * noise:
        # Of order 2 at least: a linear model can make do with a dead time for a second lag.
        networks = (
            _best_network(*candidates[max(1, min(place, 1 + seed % 2))], fitted, error, seed)
            for seed in range(_NETWORKS)
        )
        neural_error, network = min(networks, key=lambda each: each[0])
        if neural_error < _CLEARLY_BETTER * errors[place]:
            steps = neural.trained(network, np.zeros((len(every), network.order)), every)
            best, final = (
                network,
                [network, *(r for r, _ in itertools.islice(steps, _AFTERWARDS))][-1],
            )
    free_runs = [neural.free_run(best, each) for each in tested]
    spread = np.nanstd(np.concatenate([run.values[output.name] for run in whole]))
    if (least := error_of(free_runs)) > _EXPLAINED * spread:
        raise DCVError(
            f"The inputs do not explain '{output.name}': the best model errs by {least:.3g} on the "
            f"data kept out, and the output varies by {spread:.3g}. If the plant is unstable, use "
            f"`fit`. {_advice(_HOLD * clock[0], clock[1])}"
        )
    noise = min(noise, least)
    drift = _drift(free_runs, best.time, noise)
    found = replace(
        final,
        noise=noise,
        error=float(np.sqrt(max(least**2 - noise**2, noise**2 / 9))),
        drift=drift,
    )
    return Chosen(found, errors[place], neural_error, gains, free_runs)


def _best_network(
    start: Response,
    starts: Array,
    runs: Sequence[Sampled],
    error: Callable[[Response], float],
    seed: int,
) -> tuple[float, Response]:
    """With its error. Training stops where that is least."""
    first = neural.with_network(start, np.random.default_rng(seed))
    steps = itertools.islice(neural.trained(first, starts, runs), 4, _ITERATIONS, 5)
    return min(((error(r), r) for r, _ in steps), key=lambda e: e[0], default=(np.inf, first))


def _gains(response: Response, inputs: Sequence[Recorded]) -> Array:
    """Of a linear response in the steady state, in the signals' units."""
    n, matrix = response.order, response.weights.linear
    scaled = -matrix[n, :n] @ np.linalg.solve(matrix[:n, :n], matrix[:n, n:-1])
    spans = [each.high - each.low for each in inputs]
    return np.asarray(scaled * (response.output.high - response.output.low) / spans)


def _noise(runs: Sequence[Run], output: Recorded) -> float:
    """From third differences, which leave little of a smooth course."""
    every = (run.values[output.name] for run in runs)
    jumps = np.abs(np.concatenate([np.diff(y[~np.isnan(y)], 3) for y in every]))
    # The largest are the inputs' steps. A coarse sensor mostly repeats, so no median will do.
    usual = jumps[jumps <= 2.5 * (np.quantile(jumps, 0.6) or np.quantile(jumps, 0.95))]
    return max(float(np.sqrt(np.mean(usual**2) / 20)), 1e-4 * (output.high - output.low))


def _drift(runs: Sequence[FreeRun], time: float, noise: float) -> float:
    """The variance that the error gains in a unit of time, over about a time constant."""
    t, y, predicted, _ = max(runs, key=lambda each: len(each.t))
    apart = int(np.clip(np.searchsorted(t - t[0], time), 1, max(1, len(t) // 4)))
    changes = (y - predicted)[apart:] - (y - predicted)[:-apart]
    return float(max(np.mean(changes**2) - 2 * noise**2, noise**2 / 100) / (t[apart] - t[0]))


def _advice(hold: float, unit: str) -> str:
    return (
        "This test would do: switch each input on its own, at random, between a low and a high "
        "value that move the outputs by ten times their noise. Make 20 switches or more, and hold "
        f"each for between a third of the settling time and all of it, at least {hold:.3g} {unit}"
    ).rstrip() + "."
