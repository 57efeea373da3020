"""The last step of a design: descending the closed-loop cost, with penalties for constraints."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Array
from ..data.recording import Samples
from ..execution.digest import digest
from ..execution.journal import Journal, open_journal
from ..execution.workers import Workers
from ..loop.batch import ClosedLoop
from ..loop.runs import compiled_loop
from ..loop.step import Penalty
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios, random_stream
from ..plant.step import symbols
from ..policy.dcv import Weights
from ..policy.finders import Explicit
from ..policy.law import Law
from ..policy.policy import Policy, changed
from ..safety.constraint_rows import constraint_rows, terminal_rows
from ..safety.safety_filter import SafetyFilter
from ..signals.ports import Ports
from .dcv_model import DCVModel, TuningTask
from .trainer import Trainer

_ITERATIONS = (200, 600, 1800)  # in each stage
_MOST_SECONDS = 500  # on a typical core
_BATCH, _HELD_OUT, _PROBES = 64, 256, 256
_TOLERANCE = 1e-2  # of the integrator's estimate, which is far above its true error
_MOST_NUMBERS = 2e7  # in the scenarios that a stage draws its batches from
_STEP_SIZES = 1.6e-2 / 2.0 ** np.arange(12)
_STEP_TO_PROBE = 16  # a step's size over that of the random change that tests it
_DIVERGED = 5.0, 0.1  # violations, in scales of a constraint
_ROOM, _MOST_ROOM = 12, 0.05  # times a filter's typical back-off, and in scales
_SHORT = 60  # steps of a horizon
_RESULT = 0  # its key in the journal, where the model's keys are names


@dataclass(frozen=True)
class Stage:
    """`loss` is how much more than the optimum a run is expected to cost before it."""

    iterations: int
    loss: float


@dataclass(frozen=True, kw_only=True)
class Tuner:
    """For laws like `law`, on the `plant` whose optima the `samples` hold and typically `cost`.

    Where some scenarios are `infeasible`, a run that breaks a constraint by much is taken for one.
    The plant's limits hold the filter's `back_off`.
    """

    plant: Plant
    law: Law
    samples: Samples
    cost: float
    seed: int
    workers: Workers
    infeasible: bool = False
    back_off: Mapping[int, float] = field(default_factory=dict)
    _done: dict[str, Weights] = field(default_factory=dict)

    def takes(self, policy: Policy) -> bool:
        """Whether its DCV gives one input directly, and the loop with it compiles."""
        law = policy.law
        smooth = isinstance(law.finder, Explicit) and not (law.rollout or law.switching)
        return bool(smooth and law.arithmetic and law.arithmetic.weights and self._loop_of(law))

    def lengths(self) -> Iterator[int]:
        """The iterations of ever longer stages, for as long as the plant's size allows."""
        for length, total in zip(_ITERATIONS, accumulate(_ITERATIONS), strict=True):
            if self.seconds(total) <= _MOST_SECONDS:
                yield length

    def seconds(self, iterations: int) -> float:
        """By a count of operations and no clock, so that a design depends only on its seed."""
        return iterations * _BATCH * self._seconds_for_a_run

    def tuned(self, policy: Policy, stage: Stage, trainer: Trainer) -> Policy:
        """The policy after the descent by the trainer's model, which adds to its curves."""
        arithmetic, loop = policy.law.arithmetic, self._loop_of(policy.law)
        if not (arithmetic and loop):
            return policy
        start = dict(arithmetic.weights), policy.law.dcv.describe().settings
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
                    tuned = self._descended(loop, start[0], stage, trainer.model, journal, log)
                    journal.write(_RESULT, tuned)
                self._done[name] = journal.entries[_RESULT][0]
        return changed(policy, dcv=arithmetic.with_weights(self._done[name]))

    def _loop_of(self, law: Law) -> ClosedLoop | None:
        """The law alone on the plant whose state it reads, with only its limits on moves."""
        ports, window = Ports.of(self.plant), law.features.window
        rates = law.safety and SafetyFilter(ports, window, law.safety.rates, None)
        bare = Law(ports, law.features, law.dcv, law.solver, rates)
        return compiled_loop(self.plant, bare, self.workers, _TOLERANCE, self._penalty)

    @functools.cached_property
    def _seconds_for_a_run(self) -> float:
        loop = self._loop_of(self.law)
        scenarios = draw_scenarios(self.plant, _BATCH, "random", self.seed, "tuning's work")
        return loop.seconds_for_a_gradient(scenarios) / _BATCH if loop else np.inf

    @functools.cached_property
    def _penalty(self) -> Penalty:
        """Where the limits hold a filter's narrow back-off they get more room, so that the filter
        need not act each time that the estimate is less certain than usual."""
        plant, probes = self.plant, self.samples[:: -(-len(self.samples) // _PROBES)]
        z, (x, _, d) = self.law.features.estimate(probes.windows), symbols(plant)
        rows = constraint_rows(plant, z, probes.u, np.zeros(z.shape[1]))
        typical = np.array([self.back_off.get(each, 0) for each in rows.places]) / rows.sizes
        room, own = np.clip(_MOST_ROOM, typical, _ROOM * typical) - typical, rows.function.sx_in()
        return Penalty(
            running=ca.Function("running", own, [ca.densify(rows.function(*own) + room)]),
            final=ca.Function("final", [x, d], [ca.densify(terminal_rows(plant, z, x, d))]),
            weight=self._horizon_factor * self.cost,
            diverged=_DIVERGED[self.infeasible],
        )

    @property
    def _horizon_factor(self) -> float:
        """Over a long horizon, a step of the weights and a penalty in each interval do more."""
        return min(1, _SHORT / self.plant.horizon.steps)

    def _descended(
        self,
        loop: ClosedLoop,
        start: Weights,
        stage: Stage,
        model: DCVModel,
        journal: Journal,
        log: Callable[[int, Mapping[str, float]], None],
    ) -> tuple[Weights, list[tuple[int, Mapping[str, float]]]]:
        """The model's weights if they do better on held-out scenarios, and what it logged."""
        plant, purpose = self.plant, f"tuning for {stage.iterations}"
        numbers = plant.horizon.steps * (len(plant.disturbances) + len(plant.measurements))
        count = _HELD_OUT + max(_BATCH, min(8 * stage.iterations, int(_MOST_NUMBERS / numbers)))
        scenarios = draw_scenarios(plant, count, "random", self.seed, purpose)
        held_out, rng = scenarios[:_HELD_OUT], random_stream(self.seed, purpose)
        finite = np.isfinite(before := loop.objectives(start, held_out))

        def rise(weights: Weights) -> float:
            """A run that now diverges counts as costing twice as much."""
            rises = np.fmin(loop.objectives(weights, held_out)[finite] - before[finite], self.cost)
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
