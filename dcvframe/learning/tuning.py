"""The last step of a design: descending the closed-loop cost, with penalties for constraints."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Array
from ..data.recording import Samples
from ..execution.digest import digest
from ..execution.journal import Journal, open_journal
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream
from ..policy.dcv import DCV
from ..policy.network import Network, NetworkDCV, direct_gain
from ..policy.policy import Policy, changed
from ..signals.features import Features
from .dcv_model import DCVModel, TuningTask
from .discretisation import is_storable
from .loop_gradients import Loop
from .trainer import Trainer

_ITERATIONS = (200, 600, 1800)  # in each stage
_MOST_SECONDS, _FOR_AN_OPERATION, _FOR_AN_INTERVAL = 500, 4e-9, 4e-4  # on a typical core
_BATCH, _HELD_OUT, _PROBES = 64, 256, 256
_MOST_NUMBERS = 2e7  # in the scenarios that a stage draws its batches from
_STEP_SIZES = 1.6e-2 / 2.0 ** np.arange(12)
_STEP_TO_PROBE = 16  # a step's size over that of the random change that tests it
_DIVERGED = 5.0, 0.1  # violations, in scales of a constraint
_SHORT = 60  # steps of a horizon
_RESULT = 0  # its key in the journal, where the model's keys are names

Weights = Mapping[str, Array]


@dataclass(frozen=True)
class Stage:
    """`loss` is how much more than the optimum a run is expected to cost before it."""

    iterations: int
    loss: float


@dataclass(frozen=True, kw_only=True)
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
    _done: dict[str, Weights] = field(default_factory=dict)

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

    def tuned(self, policy: Policy, stage: Stage, trainer: Trainer) -> Policy:
        """The policy after the descent by the trainer's model, which adds to its curves."""
        loop = _NetworkLoop(self._loop, policy.law.dcv, self.features)
        start = dict(loop.weights), policy.law.dcv.describe().settings
        problem = self.plant, self.samples.digest, self.cost, self.seed, self.infeasible
        # The baseline is often the same network, and then takes no more time.
        if (name := digest((problem, stage, start))) not in self._done:
            with (
                open_journal(self.workers.cache, digest((name, trainer.model))) as journal,
                trainer.logging() as log,
                threadpool_limits(1),
            ):
                if _RESULT in journal.entries:
                    for point in journal.entries[_RESULT][1]:
                        log(*point)
                else:
                    journal.write(
                        _RESULT, self._descended(loop, stage, trainer.model, journal, log)
                    )
                self._done[name] = journal.entries[_RESULT][0]
        return changed(policy, dcv=loop.with_weights(self._done[name]))

    @functools.cached_property
    def _loop(self) -> "_CostedLoop":
        probes = self.samples[:: -(-len(self.samples) // _PROBES)]
        z = self.features.estimate(probes.windows)
        penalty, diverged = self._horizon_factor * self.cost, _DIVERGED[self.infeasible]
        return _CostedLoop(self.plant, self.features, z, probes.u, penalty, diverged, self.back_off)

    @property
    def _horizon_factor(self) -> float:
        """Over a long horizon, a step of the weights and a penalty in each interval do more."""
        return min(1, _SHORT / self.plant.horizon.steps)

    def _descended(
        self,
        loop: "_NetworkLoop",
        stage: Stage,
        model: DCVModel,
        journal: Journal,
        log: Callable[[int, Mapping[str, float]], None],
    ) -> tuple[Weights, list[tuple[int, Mapping[str, float]]]]:
        """The model's weights if they do better on held-out scenarios, and what it logged."""
        plant, start, purpose = self.plant, loop.weights, f"tuning for {stage.iterations}"
        numbers = plant.horizon.steps * (len(plant.disturbances) + len(plant.measurements))
        count = _HELD_OUT + max(_BATCH, min(8 * stage.iterations, int(_MOST_NUMBERS / numbers)))
        scenarios = draw_scenarios(plant, count, "random", self.seed, purpose)
        held_out, rng = scenarios[:_HELD_OUT], random_stream(self.seed, purpose)
        finite = np.isfinite(before := loop.costs(start, held_out))

        def rise(weights: Weights) -> float:
            """A run that now diverges counts as costing twice as much."""
            rises = np.fmin(loop.costs(weights, held_out)[finite] - before[finite], self.cost)
            return float(rises.mean()) if finite.any() else np.inf

        # The step size is the largest whose random probe loses no more than there is to gain.
        signs = {name: rng.choice([-1, 1], each.shape) for name, each in start.items()}
        harmless = (
            size
            for size in self._horizon_factor * _STEP_SIZES
            if rise({k: start[k] + size / _STEP_TO_PROBE * signs[k] for k in start}) < stage.loss
        )
        batches = [rng.integers(_HELD_OUT, count, _BATCH) for _ in range(stage.iterations)]
        points: list[tuple[int, Mapping[str, float]]] = []

        def gradient(weights: Weights, iteration: int) -> tuple[float, Weights]:
            costs, by_weights = loop.gradient(weights, [scenarios[i] for i in batches[iteration]])
            return _finite_mean(costs), by_weights

        def record(step: int, values: Mapping[str, float]) -> None:
            points.append((step, values))
            log(step, values)

        task = TuningTask(
            weights=start,
            iterations=stage.iterations,
            step_size=float(next(harmless, _STEP_SIZES[-1])),
            gradient=gradient,
            held_out_cost=lambda weights: _finite_mean(before) + rise(weights),
            log=record,
            checkpoint=journal.write,
            resumed=dict(journal.entries),
        )
        tuned = model.tune(task)
        return tuned if rise(tuned) < 0 else start, points


def _finite_mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if len(finite) else np.inf


class _CostedLoop(Loop):
    """Keeps the costs of its latest runs, which `gradient` computes but does not give."""

    def _run(self, law: Network, x: Array, given: Array) -> Any:
        self.latest_costs, *others = super()._run(law, x, given)
        return self.latest_costs, *others


class _NetworkLoop:
    """The loop of a `NetworkDCV` by its weights: a matrix for each layer, with the bias last."""

    def __init__(self, loop: _CostedLoop, dcv: DCV, features: Features) -> None:
        assert isinstance(dcv, NetworkDCV)
        self._loop, self._dcv, self._columns = loop, dcv, features.context_columns
        self._gain, h = direct_gain(dcv, features), dcv.h
        law = replace(h, weights=(h.weights[0][:, self._columns], *h.weights[1:]))
        law = law.times(-1 / self._gain)
        layers = enumerate(zip(law.weights, law.biases, strict=True))
        self.weights: Weights = {f"layer{i}": np.column_stack(each) for i, each in layers}

    def with_weights(self, weights: Weights) -> DCV:
        found, h = self._law(weights).times(-self._gain), self._dcv.h
        first = np.zeros_like(h.weights[0])
        first[:, self._columns] = found.weights[0]
        h = replace(h, weights=(first, *found.weights[1:]), biases=found.biases)
        return replace(self._dcv, h=h)

    def costs(self, weights: Weights, scenarios: Sequence[Scenario]) -> Array:
        return self._loop.costs(self._law(weights), *self._loop.table(scenarios))

    def gradient(self, weights: Weights, scenarios: Sequence[Scenario]) -> tuple[Array, Weights]:
        layers = self._loop.gradient(self._law(weights), *self._loop.table(scenarios))
        return self._loop.latest_costs, dict(zip(self.weights, layers, strict=True))

    def _law(self, weights: Weights) -> Network:
        layers = [weights[name] for name in self.weights]
        matrices = tuple(each[:, :-1].copy() for each in layers)
        return replace(self._dcv.h, weights=matrices, biases=tuple(each[:, -1] for each in layers))
