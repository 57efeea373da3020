"""Descending the closed-loop cost, with penalties that adapt until the constraints hold."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

from ..base.arrays import Array, Mask
from ..data.recording import Samples
from ..execution.decisions import decided
from ..execution.digest import digest
from ..execution.journal import Journal, open_journal
from ..execution.work import count_work, metered
from ..loop.batch import ClosedLoop, objectives
from ..loop.runs import compiled_loop
from ..loop.step import Objective, Penalty
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, draw_scenarios, random_stream, stretch, with_extremes
from ..plant.step import symbols
from ..plant.variants import with_narrow_arrival
from ..policy.dcv import Weights
from ..policy.finders import Explicit
from ..policy.law import Law
from ..policy.policy import Policy
from ..safety.constraint_rows import (
    constraint_rows,
    distance_to_stop,
    steep_soft_rows,
    terminal_rows,
)
from ..safety.safety_filter import SafetyFilter
from ..signals.ports import Ports
from ..solving.ocp_solver import OCPSolver
from .batches import FOR_THE_HARD, HARD, Batches, FromFixedPools, Pool
from .dcv_model import TuningTask
from .feasibility import hopeless
from .prices import ALONE, GUARDED, Prices
from .short_runs import EXPLODES, SHORT, along_the_optima, damping, growth
from .trainer import Trainer

_BATCHES, _FOR_A_BATCH = (12, 32), 0.04  # runs, and seconds; more steps gain more than more runs
HELD_OUT, _PROBES = 32, 256
_REUSE, _FOR_A_SCENARIO = 6, 2  # the runs of one, usually; and the most weights for each
_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7  # of an estimate, far above the true error
_AGREES = 2e-4  # of the cost and of each constraint's scale, in three runs of four
_POOL, _MOST_NUMBERS = 8192, 2e7  # the scenarios that batches are drawn from, and their size
_STEP_SIZES = 8e-3 / 2.0 ** np.arange(12)
_STEP_TO_PROBE = 48  # a step's size over that of the random change that tests it
_RECORDING, _FOR_AN_ITERATION = 7, 1.5e-3  # times the work of a plain run, and seconds
_INNER = 0.5  # of the tolerances within which a run arrives
_RESULT, _STATE = 0, 1  # keys in the journal, where the model's keys are names


class Course(NamedTuple):
    """What a descent runs, and what it charges for violations."""

    held_out: Sequence[Scenario]
    batches: Batches
    prices: Prices


class _Plan(NamedTuple):
    """A pool of so many `scenarios` gives `length` batches of that `size`."""

    scenarios: int
    length: int
    size: int
    is_short: bool


@dataclass(eq=False, kw_only=True)
class Descent:
    """For laws like `law`, on the `plant` whose optima the `samples` hold and typically `cost`.

    Its state is measured, and where it `backs_off` its limits hold the filter's back-off. An
    infinite horizon is run for a share `tail` longer than the law learns from.
    """

    plant: Plant
    law: Law
    samples: Samples
    cost: float
    solver: OCPSolver
    tail: float
    backs_off: bool = False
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
        self, policy: Policy, prices: Array | None, stage: "Stage", trainer: Trainer
    ) -> tuple[Policy, Array | None]:
        """By the trainer's model, which adds to its curves. The `prices` are an earlier result."""
        if not (loop := self._loop_of(policy.law, trainer)):
            return policy, prices
        start = dict(policy.law.weights), prices, policy.law.dcv.describe()
        problem = self._identity(policy.law), {**vars(stage), "descent": None}, trainer.seed
        # The baseline is often the same network, and then takes no more time.
        if (name := digest((problem, start))) not in self._done:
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
        return Policy(policy.law.with_weights(weights)), prices

    def prepared(self, policy: Policy, seed: int) -> Policy:
        """With all the weights that it changes."""
        return policy

    def _identity(self, law: Law) -> Any:
        return self.plant, self.samples.digest, self.cost, self.tail

    def _in_the_loop(self, law: Law) -> Law:
        """The law alone on the plant whose state it reads, with only its limits on moves."""
        ports, window = Ports.of(self.plant), law.features.window
        rates = law.safety and SafetyFilter(ports, window, law.safety.rates, None, law.safety.falls)
        return Law(ports, law.features, law.dcv, law.solver, rates, dependent=law.dependent)

    def _loop_of(self, law: Law, trainer: Trainer) -> ClosedLoop | None:
        parts = self._aimed, self._in_the_loop(law), trainer.workers
        loop = functools.partial(compiled_loop, *parts, penalty=self._penalty)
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
        each = self._for_a_run(loop.seconds(totals) / len(totals))
        return int(np.clip(_FOR_A_BATCH / max(each, 1e-9), self._fewest_runs, _BATCHES[1])), each

    @property
    def _fewest_runs(self) -> int:
        return _BATCHES[0]

    def _for_a_run(self, plain: float) -> float:
        return _RECORDING * plain

    def _scenarios(self, count: int, seed: int, purpose: str) -> list[Scenario]:
        return self._with_tails(draw_scenarios(self.plant, count, "random", seed, purpose))

    def _with_tails(self, drawn: list[Scenario]) -> list[Scenario]:
        plant = self.plant
        if plant.horizon.kind != "infinite":
            return drawn
        return [stretch(plant, each, 0, round((1 + self.tail) * each.steps)) for each in drawn]

    @functools.cached_property
    def _probes(self) -> tuple[Array, Array]:
        """The states and disturbances of some samples, and their inputs."""
        probes = self.samples[:: -(-len(self.samples) // _PROBES)]
        return self.law.features.estimate(probes.windows), probes.u

    @functools.cached_property
    def _steep(self) -> ca.Function:
        """The cost of such a limit shows only once a run is past it, and its gradient is cut."""
        return steep_soft_rows(self.plant, *self._probes, self.cost)

    @functools.cached_property
    def _penalty(self) -> Penalty:
        plant, (z, u), (x, _, d) = self.plant, self._probes, symbols(self.plant)
        hard = constraint_rows(plant, z, u, np.zeros(z.shape[1])).function
        arguments = hard.sx_in()
        rows = ca.vertcat(hard(*arguments), self._steep(*arguments))
        final = ca.Function("final", [x, d], [ca.densify(terminal_rows(plant, z, x, d))])
        return Penalty(
            ca.Function("rows", arguments, [rows]), final, distance_to_stop(self._aimed, z)
        )

    @functools.cached_property
    def _aimed(self) -> Plant:
        """The plant that is run. Nothing else would keep a law from grazing its target."""
        return with_narrow_arrival(self.plant, _INNER)

    def _run(
        self,
        loop: ClosedLoop,
        policy: Policy,
        start: Weights,
        first_prices: Array | None,
        stage: "Stage",
        trainer: Trainer,
        journal: Journal,
        log: Callable[[int, Mapping[str, float]], None],
    ) -> tuple[tuple[Weights, Array], list[tuple[int, Mapping[str, float]]]]:
        """The model's weights with the last prices, and what it logged."""
        rng = random_stream(trainer.seed, f"descent for {stage.iterations}")
        held_out, batches, prices = self._course(loop, start, stage, trainer)

        def costs(weights: Weights, objective: Objective) -> Array:
            return objectives(loop.totals(held_out, weights=weights, objective=objective))

        probed = functools.partial(costs, objective=prices.objective(0))
        step_size = stage.boldness * _step_size(probed, start, stage.loss, self._typical_loss, rng)
        prices.factors = prices.factors if first_prices is None else first_prices
        prices, batches.progress = copy.deepcopy(journal.entries.get(_STATE, (prices, None)))
        points: list[tuple[int, Mapping[str, float]]] = []

        def gradient(weights: Weights, iteration: int) -> tuple[float, Weights]:
            self.check()
            done, batch = iteration / stage.iterations, batches.batch(weights, iteration)
            totals, by_weights = loop.gradient(weights, batch.scenarios, prices.objective(done))
            prices.adapt(totals, done, batch.lost, batch.odds)
            return _finite_mean(objectives(totals)), by_weights

        def record(step: int, values: Mapping[str, float]) -> None:
            points.append((step, values))
            log(step, values)

        def checkpoint(name: str, value: Any) -> None:
            journal.write(name, value)
            journal.write(_STATE, (copy.copy(prices), batches.progress))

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

    def _typical_loss(self, changes: Array) -> float:
        """Of the runs' costs. Any step takes some runs past a steep soft limit, at a huge one."""
        changes = np.fmin(changes, self.cost)
        return float(np.median(changes)) if self._steep.size1_out(0) else _finite_mean(changes)

    def _course(self, loop: ClosedLoop, start: Weights, stage: "Stage", trainer: Trainer) -> Course:
        """Short runs come in as much larger batches. A large network would learn by heart a few
        scenarios that came often."""
        aim = ALONE if self._is_alone(stage) else GUARDED
        prices = Prices(self.plant, self._penalty, self.cost, aim, stage.caution)
        size = self._batch(loop, trainer.seed)[0]
        if is_short := self._needs_short_runs(loop, start, stage, trainer.seed):
            size, prices.steps = round(size / SHORT), round(SHORT * prices.steps)
            prices.damping = damping(self.plant, self._visited, self.cost)
        runs, weights = size * stage.iterations, sum(each.size for each in start.values())
        count = max(min(runs // _REUSE, _POOL), min(runs, weights // _FOR_A_SCENARIO), HELD_OUT)
        pools = math.ceil(count / self._largest_pool)
        plan = _Plan(count // pools, math.ceil(stage.iterations / pools), size, is_short)
        pool = functools.lru_cache(1)(functools.partial(self._pool, loop, stage, trainer, plan))
        return Course(pool(0).scenarios[:HELD_OUT], FromFixedPools(pool, plan.length), prices)

    def _is_alone(self, stage: "Stage") -> bool:
        """The filter mends a small violation cheaply, unless it backs off or upsets the end."""
        is_dear = stage.caution or self.backs_off or self.plant.terminal_names
        return bool(is_dear or self._steep.size1_out(0) or not self.law.prediction)

    def _needs_short_runs(
        self, loop: ClosedLoop, weights: Weights, stage: "Stage", seed: int
    ) -> bool:
        """Only on an infinite horizon can a run start and end anywhere."""
        if self.plant.horizon.kind != "infinite":
            return False
        reason = "whole runs miss their optima by far"
        if not stage.is_astray:
            factor = growth(self.plant, loop, weights, self._scenarios(HELD_OUT, seed, "growth"))
            if factor <= EXPLODES:
                return False
            reason = f"a whole run's gradient is {factor:.2g} times that of its opening"
        decided("runs of descent", "short ones, from along the optima", reason)
        return True

    def _pool(
        self, loop: ClosedLoop, stage: "Stage", trainer: Trainer, plan: _Plan, number: int
    ) -> Pool:
        """Its first scenarios are held out."""
        plant, seed, count = self.plant, trainer.seed, HELD_OUT + plan.scenarios
        purpose = f"descent for {stage.iterations}" + f", pool {number}" * bool(number)
        rng = random_stream(seed, f"{purpose}, batches")
        if self._is_alone(stage) and self._penalty.count:
            drawn = self._with_tails(with_extremes(plant, count, seed, purpose))
        else:
            drawn = self._scenarios(count, seed, purpose)
        if plan.is_short:
            drawn = along_the_optima(plant, drawn, self._visited, rng)
        unlimited = np.zeros(count), np.zeros(count, bool)
        depths, lost = self._tried(loop, trainer, None, drawn) if self._penalty.count else unlimited
        kept = np.flatnonzero(~lost | lost.all())
        pool = [drawn[each] for each in kept]
        first = HELD_OUT * (len(pool) > HELD_OUT)
        places = rng.integers(first, len(pool), size=(plan.length, plan.size))
        if stage.caution and self._penalty.count:  # random ones seldom hold the runs that matter
            order = first + np.argsort(-depths[kept][first:], kind="stable")
            hard = [*order[: math.ceil(HARD * len(order))]]
            failures = self._with_tails([self._known(each) for each in stage.failures])
            hard += range(len(pool), len(pool) + len(failures))
            pool += [stretch(plant, each, 0, pool[0].steps) for each in failures]
            width = int(FOR_THE_HARD * plan.size)
            places[:, :width] = rng.choice(hard, (plan.length, width))
        return Pool(pool, places, float(lost.mean()))

    @property
    def _visited(self) -> Array:
        """The samples' states and disturbances."""
        return self.law.features.estimate(self.samples.windows)

    @property
    def _largest_pool(self) -> int:
        plant = self.plant
        numbers = plant.horizon.steps * (len(plant.disturbances) + len(plant.measurements))
        return min(_POOL, int(_MOST_NUMBERS / numbers))

    def _known(self, real: Scenario) -> Scenario:
        """With the state measured exactly."""
        d = stretch(self.plant, real, 0, self.plant.horizon.steps).d
        return Scenario(real.x0, d, np.zeros((len(d), len(self.plant.measurements))))

    def _tried(
        self, loop: ClosedLoop, trainer: Trainer, weights: Weights | None, some: Sequence[Scenario]
    ) -> tuple[Array, Mask]:
        """How far each goes past a limit, and whether no input can save it."""
        plant, depths = self.plant, loop.totals(some, weights=weights)["highest"].max(axis=1)
        posed = [stretch(plant, each, 0, plant.horizon.steps) for each in some]
        return depths, hopeless(plant, self.solver, posed, depths, trainer.workers)


@dataclass(frozen=True, eq=False)
class Stage:
    """So many `iterations` of a descent.

    Attributes:
        loss: How much more than the optimum a run is expected to cost before it.
        caution: 0 leaves it to the filter to mend small violations. From 1 on the law keeps a
            margin of its own, and with each step up fewer runs may cut into that.
        boldness: The share of the usual step size to take.
        failures: Scenarios of the real plant in which an earlier law broke a constraint.
        is_astray: Whether whole runs miss their optima so far that they would teach nothing.
        shortfall: By how much more than usual a margin may grow, in its constraint's scale.
    """

    descent: Descent
    iterations: int
    loss: float
    caution: int = 0
    boldness: float = 1.0
    failures: tuple[Scenario, ...] = ()
    is_astray: bool = False
    shortfall: float = 0.0


def _step_size(
    costs: Callable[[Weights], Array],
    start: Weights,
    loss: float,
    typical: Callable[[Array], float],
    rng: np.random.Generator,
) -> float:
    """The largest whose random probe loses no more in a `typical` run than there is to gain."""
    finite = np.isfinite(before := costs(start))
    signs = {name: rng.choice([-1, 1], each.shape) for name, each in start.items()}
    for size in _STEP_SIZES:
        after = costs({name: start[name] + size / _STEP_TO_PROBE * signs[name] for name in start})
        if typical(after[finite] - before[finite]) < loss:
            break
    return float(size)


def _finite_mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if len(finite) else np.inf
