"""Descending the closed-loop cost, with penalties that adapt until the constraints hold."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Array
from ..data.recording import Samples
from ..execution.digest import digest
from ..execution.journal import Journal, open_journal
from ..execution.work import count_work, metered
from ..loop.batch import ClosedLoop, objectives
from ..loop.runs import compiled_loop, run_all
from ..loop.step import Objective, Penalty
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream, remainder, stretch
from ..plant.step import symbols
from ..policy.dcv import Weights
from ..policy.finders import Explicit
from ..policy.law import Law
from ..policy.policy import Policy, changed
from ..safety.constraint_rows import constraint_rows, terminal_rows
from ..safety.safety_filter import SafetyFilter
from ..signals.ports import Ports
from ..solving.ocp_solver import OCPSolver
from .dcv_model import TuningTask
from .feasibility import hopeless
from .prices import Prices
from .trainer import Trainer

_BATCHES, _FOR_A_BATCH = (12, 32), 0.04  # runs, and seconds; more steps gain more than more runs
_HELD_OUT, _PROBES, _REUSE = 32, 256, 6
_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7  # of an estimate, far above the true error
_AGREES = 2e-4  # of the cost and of each constraint's scale, in three runs of four
_POOL, _MOST_NUMBERS = 8192, 2e7  # the scenarios that batches are drawn from, and their size
_STEP_SIZES = 8e-3 / 2.0 ** np.arange(12)
_STEP_TO_PROBE = 48  # a step's size over that of the random change that tests it
WIDEST = 0.05  # of a constraint's scale: a margin, with the filter's back-off
_HARD, _FOR_THE_HARD = 0.02, 0.25  # of the pool, nearest to a limit; and their share of a batch
_REAL_RUNS, _RESTARTS = 64, 12
_RECORDING, _FOR_AN_ITERATION = 7, 1.5e-3  # times the work of a plain run, and seconds
_RESULT, _STATE = 0, 1  # keys in the journal, where the model's keys are names


@dataclass(frozen=True, eq=False)
class Stage:
    """One descent.

    Attributes:
        loss: How much more than the optimum a run is expected to cost before it.
        caution: 0 leaves it to the filter to mend small violations. From 1 on the law keeps a
            margin of its own, and with each step up fewer runs may cut into that.
        boldness: The share of the usual step size to take.
        margins: By a constraint's name, what the law keeps from it besides, in its scale.
        failures: Scenarios of the real plant in which an earlier law broke a constraint.
    """

    iterations: int
    loss: float
    caution: int = 0
    boldness: float = 1.0
    margins: tuple[tuple[str, float], ...] = ()
    failures: tuple[Scenario, ...] = ()


@dataclass(eq=False, kw_only=True)
class Descent:
    """For laws like `law`, on the `plant` whose optima the `samples` hold and typically `cost`.

    It is the `real` one with its state measured, and its limits hold the filter's `back_off`. An
    infinite horizon is run for a share `tail` longer than the law learns from.
    """

    plant: Plant
    real: Plant
    law: Law
    samples: Samples
    cost: float
    solver: OCPSolver
    tail: float
    back_off: Mapping[int, float] = field(default_factory=dict)
    check: Callable[[], None] = lambda: None
    _done: dict[str, tuple[Weights, Array]] = field(default_factory=dict)
    _tolerance: float | None = None

    @staticmethod
    def takes(policy: Policy) -> bool:
        """Whether its DCV gives its roots in closed form, from weights."""
        law = policy.law
        return bool(isinstance(law.finder, Explicit) and law.arithmetic and law.arithmetic.weights)

    def seconds(self, policy: Policy, trainer: Trainer) -> float:
        """The counted work of one iteration; infinite if the loop does not compile."""
        if not (loop := self._loop_of(policy.law, trainer)):
            return math.inf
        return _FOR_AN_ITERATION + math.prod(self._batch(loop, trainer.seed))

    def descended(
        self, policy: Policy, prices: Array | None, stage: Stage, trainer: Trainer
    ) -> tuple[Policy, Array | None]:
        """By the trainer's model, which adds to its curves. The `prices` are an earlier result."""
        arithmetic, loop = policy.law.arithmetic, self._loop_of(policy.law, trainer)
        if not (arithmetic and loop):
            return policy, prices
        start = dict(arithmetic.weights), prices, policy.law.dcv.describe()
        problem = self.plant, self.samples.digest, self.cost, self.tail, trainer.seed
        # The baseline is often the same network, and then takes no more time.
        if (name := digest((problem, stage, start))) not in self._done:
            with (
                open_journal(trainer.workers.cache, digest((name, trainer.model))) as journal,
                trainer.logging() as log,
                threadpool_limits(1),
                metered(),  # a resumed descent must count as much as a whole one
            ):
                if _RESULT in journal.entries:
                    for point in journal.entries[_RESULT][1]:
                        log(*point)
                else:
                    journal.write(
                        _RESULT, self._run(loop, policy, *start[:2], stage, trainer, journal, log)
                    )
                self._done[name] = journal.entries[_RESULT][0]
            count_work(stage.iterations * self.seconds(policy, trainer))
        weights, prices = self._done[name]
        return changed(policy, dcv=arithmetic.with_weights(weights)), prices

    def _loop_of(self, law: Law, trainer: Trainer) -> ClosedLoop | None:
        """The law alone on the plant whose state it reads, with only its limits on moves."""
        ports, window = Ports.of(self.plant), law.features.window
        rates = law.safety and SafetyFilter(ports, window, law.safety.rates, None, law.safety.falls)
        bare = Law(ports, law.features, law.dcv, law.solver, rates, dependent=law.dependent)
        loop = functools.partial(
            compiled_loop, self.plant, bare, trainer.workers, penalty=self._rows[0]
        )
        self._tolerance = self._tolerance or self._loosest(loop, trainer.seed)
        return loop(self._tolerance)

    def _loosest(self, loop: Callable[[float], ClosedLoop | None], seed: int) -> float:
        """The integrator's tolerance. A state that is small beside its scale needs a tight one."""
        scenarios = self._scenarios(_BATCHES[0], seed, "descent's work")

        def figures(tolerance: float) -> Array:
            if not (own := loop(tolerance)):
                return np.zeros((1, 1))
            totals = own.totals(scenarios)
            return np.column_stack([totals["cost"] / self.cost, totals["highest"].clip(-0.1, 1)])

        exact = figures(_TOLERANCES[-1])
        for tolerance in _TOLERANCES[:-1]:
            if np.quantile(np.abs(figures(tolerance) - exact).max(axis=1), 0.75) <= _AGREES:
                return tolerance
        return _TOLERANCES[-1]

    def _batch(self, loop: ClosedLoop, seed: int) -> tuple[int, float]:
        """Its runs, and the seconds of each."""
        totals = loop.totals(self._scenarios(_BATCHES[0], seed, "descent's work"))
        each = _RECORDING * loop.seconds(totals) / len(totals)
        return int(np.clip(_FOR_A_BATCH / max(each, 1e-9), *_BATCHES)), each

    def _scenarios(self, count: int, seed: int, purpose: str) -> list[Scenario]:
        return self._with_tails(draw_scenarios(self.plant, count, "random", seed, purpose))

    def _with_tails(self, drawn: list[Scenario]) -> list[Scenario]:
        plant = self.plant
        if plant.horizon.kind != "infinite":
            return drawn
        return [stretch(plant, each, 0, round((1 + self.tail) * each.steps)) for each in drawn]

    @functools.cached_property
    def _rows(self) -> tuple[Penalty, Array, list[str]]:
        """With each one's typical back-off, in its scale, and the name of each inequality."""
        plant, probes = self.plant, self.samples[:: -(-len(self.samples) // _PROBES)]
        z, (x, _, d) = self.law.features.estimate(probes.windows), symbols(plant)
        rows = constraint_rows(plant, z, probes.u, np.zeros(z.shape[1]))
        final = ca.Function("final", [x, d], [ca.densify(terminal_rows(plant, z, x, d))])
        typical = np.array([self.back_off.get(each, 0) for each in rows.places]) / rows.sizes
        kinds = zip(plant.terminal_names, plant.terminal_is_equality, strict=True)
        names = [*rows.names, *(f"final {name}" * (not is_equal) for name, is_equal in kinds)]
        return Penalty(rows.function, final), np.pad(typical, (0, final.size1_out(0))), names

    def _run(
        self,
        loop: ClosedLoop,
        policy: Policy,
        start: Weights,
        first_prices: Array | None,
        stage: Stage,
        trainer: Trainer,
        journal: Journal,
        log: Callable[[int, Mapping[str, float]], None],
    ) -> tuple[tuple[Weights, Array], list[tuple[int, Mapping[str, float]]]]:
        """The model's weights with the last prices, and what it logged."""
        purpose = f"descent for {stage.iterations}"
        size, _ = self._batch(loop, trainer.seed)
        later = self._restarts(policy, trainer, purpose) if stage.caution else []
        scenarios, lost = self._feasible(loop, size * stage.iterations, later, trainer, purpose)
        held_out, pool = scenarios[:_HELD_OUT], scenarios[_HELD_OUT:] or scenarios
        # The filter mends a small violation cheaply, unless it keeps a back-off or upsets the end.
        penalty, typical, names = self._rows
        is_dear = stage.caution or self.back_off or self.plant.terminal_names
        trusted = bool(self.law.prediction) and not is_dear
        margins = np.array([dict(stage.margins).get(each, 0.0) for each in names])
        limits = np.minimum(margins, (WIDEST - typical).clip(0)), stage.caution, lost
        prices = Prices(self.plant, penalty, self.cost, *limits, trusted=trusted)

        def costs(weights: Weights, objective: Objective) -> Array:
            return objectives(loop.totals(held_out, weights=weights, objective=objective))

        rng = random_stream(trainer.seed, purpose)
        probed = functools.partial(costs, objective=prices.objective(0))
        step_size = stage.boldness * _step_size(probed, start, stage.loss, self.cost, rng)
        batches = rng.integers(len(pool), size=(stage.iterations, size))
        if stage.caution and penalty.count:  # random batches seldom hold the runs that matter
            depths = loop.totals(pool)["highest"].max(axis=1)
            hard = [*np.argsort(-depths, kind="stable")[: math.ceil(_HARD * len(pool))]]
            hard += range(len(pool), len(pool) + len(stage.failures))
            pool = [*pool, *self._with_tails([self._known(each) for each in stage.failures])]
            count = int(_FOR_THE_HARD * size)
            batches[:, :count] = rng.choice(hard, (len(batches), count))
        prices.factors = prices.factors if first_prices is None else first_prices
        prices = copy.copy(journal.entries.get(_STATE, prices))
        points: list[tuple[int, Mapping[str, float]]] = []

        def gradient(weights: Weights, iteration: int) -> tuple[float, Weights]:
            self.check()
            done, batch = iteration / stage.iterations, [pool[i] for i in batches[iteration]]
            totals, by_weights = loop.gradient(weights, batch, prices.objective(done))
            prices.adapt(totals, done)
            return _finite_mean(objectives(totals)), by_weights

        def record(step: int, values: Mapping[str, float]) -> None:
            points.append((step, values))
            log(step, values)

        def checkpoint(name: str, value: Any) -> None:
            journal.write(name, value)
            journal.write(_STATE, copy.copy(prices))

        task = TuningTask(
            weights=start,
            iterations=stage.iterations,
            step_size=step_size,
            gradient=gradient,
            held_out_cost=lambda weights: _finite_mean(costs(weights, prices.objective(1))),
            log=record,
            checkpoint=checkpoint,
            resumed=dict(journal.entries),
        )
        return (trainer.model.tune(task), prices.factors), points

    def _restarts(self, policy: Policy, trainer: Trainer, purpose: str) -> list[Scenario]:
        """From states of the real loop, which the estimator and the filter lead to other places.

        A longer window would need its past too.
        """
        plant, real, found = self.plant, self.real, []
        if not self.back_off or self.law.features.window.past_inputs:
            return []
        drawn = draw_scenarios(real, _REAL_RUNS, "sobol", trainer.seed, purpose)
        for each, run in zip(drawn, run_all(real, policy, drawn, trainer.workers), strict=True):
            for step in np.linspace(0, run.trajectory.steps / 2, 1 + _RESTARTS, dtype=int)[1:]:
                found.append(remainder(plant, self._known(each), step, run.trajectory.x[step]))
        return self._with_tails(found)

    def _known(self, real: Scenario) -> Scenario:
        """With the state measured exactly."""
        d = stretch(self.plant, real, 0, self.plant.horizon.steps).d
        return Scenario(real.x0, d, np.zeros((len(d), len(self.plant.measurements))))

    def _feasible(
        self, loop: ClosedLoop, runs: int, later: list[Scenario], trainer: Trainer, purpose: str
    ) -> tuple[list[Scenario], float]:
        """New scenarios without those that no input can save, and the share of the latter."""
        plant = self.plant
        numbers = plant.horizon.steps * (len(plant.disturbances) + len(plant.measurements))
        count = min(runs // _REUSE, _POOL, int(_MOST_NUMBERS / numbers))
        scenarios = self._scenarios(_HELD_OUT + max(count, _HELD_OUT), trainer.seed, purpose)
        scenarios = [*scenarios[: len(later) or None], *later]
        if not self._rows[0].count:
            return scenarios, 0.0
        depths = loop.totals(scenarios)["highest"].max(axis=1)
        posed = [stretch(plant, e, 0, min(e.steps, plant.horizon.steps)) for e in scenarios]
        lost = hopeless(plant, self.solver, posed, depths, trainer.workers)
        kept = [each for each, out in zip(scenarios, lost, strict=True) if not out]
        return kept or scenarios, float(lost.mean())


def _step_size(
    costs: Callable[[Weights], Array],
    start: Weights,
    loss: float,
    most: float,
    rng: np.random.Generator,
) -> float:
    """The largest whose random probe loses no more than there is to gain, with `most` in a run."""
    finite = np.isfinite(before := costs(start))
    signs = {name: rng.choice([-1, 1], each.shape) for name, each in start.items()}
    for size in _STEP_SIZES:
        after = costs({name: start[name] + size / _STEP_TO_PROBE * signs[name] for name in start})
        if _finite_mean(np.fmin(after[finite] - before[finite], most)) < loss:
            break
    return float(size)


def _finite_mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if len(finite) else np.inf
