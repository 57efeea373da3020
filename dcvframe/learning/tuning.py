"""The last step of a design: descending the closed-loop cost, with penalties for constraints."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Array
from ..data.recording import Samples
from ..execution.digest import digest
from ..execution.journal import open_journal
from ..execution.progress import progress
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios, random_stream
from ..policy.network import Network, NetworkDCV, direct_gain
from ..policy.policy import Policy, changed
from ..signals.features import Features
from .discretisation import is_storable
from .loop_gradients import Loop
from .soap import Soap

_ITERATIONS = (200, 600, 1800)  # in each stage
_MOST_SECONDS, _FOR_AN_OPERATION, _FOR_AN_INTERVAL = 500, 4e-9, 4e-4  # on a typical core
_BATCH, _HELD_OUT, _PROBES = 64, 256, 256
_MOST_NUMBERS = 2e7  # in the scenarios that a stage draws its batches from
_RATES, _BOLDNESS, _WARMING_UP = 1.6e-2 / 2.0 ** np.arange(12), 16, 20
_HOPELESS = 5.0, 0.1  # spreads of a constraint
_SHORT = 60  # steps of a horizon
_OUTLIER = 3  # times the usual length of a gradient


@dataclass(frozen=True)
class Stage:
    """`loss` is how much more than the optimum a run is expected to cost before it."""

    iterations: int
    loss: float


@dataclass(frozen=True)
class Tuner:
    """For policies on the `plant` whose optima the `samples` hold; a typical one costs `cost`.

    Where some scenarios are `infeasible`, a run that breaks a constraint by much is taken for one.
    The plant's limits hold the filter's `back_off`.
    """

    plant: Plant
    features: Features
    samples: Samples
    cost: float
    seed: int
    workers: Workers
    infeasible: bool = False
    back_off: Mapping[int, float] = field(default_factory=dict)
    _done: dict[str, Network] = field(default_factory=dict)

    def takes(self, policy: Policy) -> bool:
        """Whether its input is one network's output, from the present measurements alone."""
        plant, law, window = self.plant, policy.law, self.features.window
        present = window.past_inputs == 0 and not window.previews
        prompt = all((each.every, each.delay) == (1, 0) for each in plant.measurements)
        timed = plant.horizon.kind != "free" and plant.horizon.steps > 1
        smooth = not (law.switching or plant.switches) and is_storable(plant.measure, plant.path)
        return bool(direct_gain(law.dcv, law.features)) and present and prompt and timed and smooth

    def lengths(self) -> Iterator[int]:
        """The iterations of ever longer stages, for as long as the plant's size allows."""
        for length, total in zip(_ITERATIONS, accumulate(_ITERATIONS), strict=True):
            if self._loop.compiles and self.seconds(total) <= _MOST_SECONDS:
                yield length

    def seconds(self, iterations: int) -> float:
        """By a count of operations and no clock, so that a design depends only on its seed."""
        interval = _BATCH * self._loop.operations * _FOR_AN_OPERATION + _FOR_AN_INTERVAL
        return float(iterations * self.plant.horizon.steps * interval)

    def tuned(self, policy: Policy, stage: Stage) -> Policy:
        dcv, columns = policy.law.dcv, self.features.context_columns
        assert isinstance(dcv, NetworkDCV)
        gain, h = direct_gain(dcv, self.features), dcv.h
        law = replace(h, weights=(h.weights[0][:, columns], *h.weights[1:])).times(-1 / gain)
        # The baseline is often the same network, and then takes no more time.
        name = digest(
            (self.plant, self.samples.digest, self.cost, self.seed, stage, law, self.infeasible)
        )
        if name not in self._done:
            with open_journal(self.workers.cache, name) as journal, threadpool_limits(1):
                if not journal.entries:
                    journal.write("law", self._descended(law, stage))
                self._done[name] = journal.entries["law"]
        found, first = self._done[name].times(-gain), np.zeros_like(h.weights[0])
        first[:, columns] = found.weights[0]
        h = replace(h, weights=(first, *found.weights[1:]), biases=found.biases)
        return changed(policy, dcv=replace(dcv, h=h))

    @functools.cached_property
    def _loop(self) -> Loop:
        probes = self.samples[:: -(-len(self.samples) // _PROBES)]
        z = self.features.estimate(probes.windows)
        penalty, hopeless = self._brevity * self.cost, _HOPELESS[self.infeasible]
        return Loop(self.plant, self.features, z, probes.u, penalty, hopeless, self.back_off)

    @property
    def _brevity(self) -> float:
        """Over a long horizon, a step of the weights and a penalty in each interval do more."""
        return min(1, _SHORT / self.plant.horizon.steps)

    def _descended(self, law: Network, stage: Stage) -> Network:
        """On new scenarios, unless the result does no better on some others."""
        plant, loop, purpose = self.plant, self._loop, f"tuning for {stage.iterations}"
        numbers = plant.horizon.steps * (len(plant.disturbances) + len(plant.measurements))
        count = _HELD_OUT + max(_BATCH, min(8 * stage.iterations, int(_MOST_NUMBERS / numbers)))
        x, given = loop.table(draw_scenarios(plant, count, "random", self.seed, purpose))
        held_out, rng = (x[:_HELD_OUT], given[:, :_HELD_OUT]), random_stream(self.seed, purpose)
        sound = np.isfinite(before := loop.costs(law, *held_out))

        def rise(other: Network) -> float:
            """A run that turns hopeless counts as costing twice as much."""
            rises = np.fmin(loop.costs(other, *held_out)[sound] - before[sound], self.cost)
            return float(rises.mean()) if sound.any() else np.inf

        # By the longest step at random that loses no more than there is to gain.
        signs = [rng.choice([-1, 1], (len(w), w.shape[1] + 1)) for w in law.weights]
        gentle = (
            r
            for r in self._brevity * _RATES
            if rise(_moved(law, r / _BOLDNESS, signs)) < stage.loss
        )
        rate = next(gentle, _RATES[-1])
        tuned, optimisers, usual = law, [Soap(*each.shape) for each in signs], 0.0
        for done in progress("Tuning in closed loop", stage.iterations, range(stage.iterations)):
            rows = rng.integers(_HELD_OUT, count, _BATCH)
            gradients = loop.gradient(tuned, x[rows], given[:, rows])
            if not 0 < (length := math.sqrt(sum(np.sum(g**2) for g in gradients))) < np.inf:
                continue
            kept = min(length, _OUTLIER * usual or length)
            usual += (kept - usual) / min(10, done + 1)
            pairs = zip(optimisers, gradients, strict=True)
            directions = [each.direction(kept / length * gradient) for each, gradient in pairs]
            share = (
                min(1, (done + 1) / _WARMING_UP)
                * math.cos(math.pi / 2 * done / stage.iterations) ** 2
            )
            tuned = _moved(tuned, -share * rate, directions)
        return tuned if rise(tuned) < 0 else law


def _moved(law: Network, length: float, directions: list[Array]) -> Network:
    """A layer's direction has that of its biases as its last column."""
    weights = (w + length * each[:, :-1] for w, each in zip(law.weights, directions, strict=True))
    biases = (b + length * each[:, -1] for b, each in zip(law.biases, directions, strict=True))
    return replace(law, weights=tuple(weights), biases=tuple(biases))
