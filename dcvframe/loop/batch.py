"""The closed loop as compiled code, for many scenarios at once and on every core."""

import collections
import ctypes
import functools
import importlib.resources
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Mask, Record
from ..base.errors import DCVError
from ..codegen.c_code import CCode
from ..codegen.gradient_code import GradientCode
from ..codegen.library import aligned, loaded
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..policy.dcv import Weights
from ..policy.law import Law
from ..policy.status import Status
from ..tape.tracing import packed, unpacked
from .accurate import with_offset
from .actuators import flaws
from .step import FINISHED, ROW, RUNNING, START, TOTALS, LoopStep, Objective, Penalty

ACCURATE = 1e-10
# Runs in one call. These are fixed, so that sums do not depend on the number of threads.
_BATCH, _BATCH_FOR_A_GRADIENT = 64, 8
_FIRST_CELLS, _MOST_CELLS = 2**20, 2**28  # of 8 bytes, for recording one run
_FOR_A_STEP, _FOR_A_WEIGHT, _FOR_AN_OPERATION = 2e-7, 1.2e-10, 2e-10  # seconds
_PRODUCTS = 3  # of matrices, for a group of substeps
_FOR_A_REPAIR = 4  # times the work of the filter's plan


class Batch(NamedTuple):
    """`totals` has the `TOTALS` of each run, and `rows` the `ROW` of each step that it may take."""

    scenarios: Sequence[Scenario]
    totals: Record
    rows: Record
    gradient: Array


class ClosedLoop:
    """A plant under a law. Each run's result depends on its scenario alone.

    Raises:
        DCVError: If the law or the plant has no tape, or there is no compiler.
    """

    def __init__(
        self,
        plant: Plant,
        law: Law,
        *,
        threads: int = 1,
        tolerance: float = ACCURATE,
        penalty: Penalty | None = None,
    ) -> None:
        if not law.tape:
            raise DCVError(law.why_not_compilable)
        self._plant, self._law, self._threads = plant, law, threads
        self._step = LoopStep(plant, law, tolerance, penalty)
        self.tape = self._step.tape(law.tape)
        self._plain, self._recordings = self._compiled(CCode), list[Any]()

    def batches(
        self,
        scenarios: Iterable[Scenario],
        *,
        offset: float = 0,
        preview: bool = True,
        rows: bool = False,
        weights: Weights | None = None,
        objective: Objective | None = None,
        unread: Mask | None = None,
    ) -> Iterator[Batch]:
        """In the scenarios' order. Only a few are held at once, so there can be any number.

        `offset` is as for `run_closed_loop`, and `weights` replace the law's. The estimator gets
        no reading from the sensors that are `unread`.
        """
        memory = self._memory(objective)
        memory["unread"] = False if unread is None else unread
        parts = self._plain, weights, memory, offset, preview, rows
        return _in_threads(functools.partial(self._run, *parts), scenarios, _BATCH, self._threads)

    def totals(self, scenarios: Iterable[Scenario], **options: Any) -> Record:
        """The `TOTALS` of each run; the `options` are those of `batches`."""
        return np.concatenate([each.totals for each in self.batches(scenarios, **options)])

    def gradient(
        self, weights: Weights, scenarios: Sequence[Scenario], objective: Objective | None = None
    ) -> tuple[Record, Weights]:
        """The runs' totals, and the gradient of their finite objectives' mean by the weights.

        The choice among roots and allowed values, the Jacobians from which the estimator and the
        filter make their gains, and the filter's active limits are held fixed.
        """
        parts = self._recording, weights, self._memory(objective), 0, True, False
        run = functools.partial(self._run, *parts)
        batches = list(_in_threads(run, scenarios, _BATCH_FOR_A_GRADIENT, self._threads))
        totals = np.concatenate([each.totals for each in batches])
        count = max(1, np.isfinite(objectives(totals)).sum())
        return totals, unpacked(sum(each.gradient for each in batches) / count, weights)

    def seconds(self, totals: Record) -> float:
        """What these runs take on a typical core, by a count of their operations."""
        law, steps = self._law, totals["done"].sum()
        predicted: float = law.prediction.lookahead if law.prediction else 0
        repairs = totals["statuses"][:, [Status.FILTERED, Status.NO_SAFE_INPUT]].sum()
        predicted *= 1 + _FOR_A_REPAIR * repairs / max(steps, 1)
        predicted += law.rollout.steps / 4 if law.rollout else 0
        network = steps * (_FOR_A_STEP + _FOR_A_WEIGHT * self.tape.n_weights)
        plant = _FOR_AN_OPERATION * totals["operations"].sum()
        n, model = (len(law.observer.start), law.observer.model) if law.observer else (0, None)
        estimator = plant * n / 4
        if model and model.alike:
            products = _PRODUCTS * n**3 * model.substeps / model.alike
            operations = model.substeps * model.advance.n_instructions() + products
            estimator = _FOR_AN_OPERATION * steps * operations
        return float((network + plant) * (1 + predicted) + estimator)

    def _memory(self, objective: Objective | None) -> Record:
        memory = self.tape.memory.copy()
        if objective:
            for name in ("prices", "widths", "margins"):
                memory[name][:-1] = getattr(objective, name)
            memory["learning_steps"], memory["longest"] = objective.steps, objective.longest
            memory["move_price"], memory["damping"] = objective.moves, objective.damping
            memory["settled"] = objective.settled
        return memory

    @functools.cached_property
    def _recording(self) -> tuple[Any, Record]:
        return self._compiled(GradientCode)

    def _compiled(self, kind: type[CCode]) -> tuple[Any, Record]:
        tape, records = self.tape, kind is GradientCode
        advance = tape.routines[tape.entries["advance"]]
        numbers = {"GRADIENT": records, "RUNNING": RUNNING, "FINISHED": FINISHED}
        numbers["N_WEIGHTS"] = tape.n_weights
        for name, fields in {"START": START, "ROW": ROW, "TOTALS": TOTALS}.items():
            numbers[f"N_{name}"] = self._layout(fields).itemsize // 8
        source = "#include <stddef.h>\n" + "".join(
            f"#define {n} {v:d}\n" for n, v in numbers.items()
        )
        source += f"#define ADVANCE(...) {advance.name}({'t, ' * records}__VA_ARGS__)\n"
        source += importlib.resources.files(__package__).joinpath("c/runs.c").read_text("utf-8")
        given = {"given": np.zeros(sum(map(int, advance.parameters.values())))}
        library, block = loaded(kind(tape, ["advance"]), given, source, ctypes.CDLL)
        return library.run_each, block

    def _layout(self, fields: Sequence[str]) -> np.dtype[Any]:
        return np.dtype([(name, self.tape.memory.dtype[name]) for name in fields])

    def _run(
        self,
        compiled: tuple[Any, Record],
        weights: Weights | None,
        memory: Record,
        offset: float,
        preview: bool,
        with_rows: bool,
        scenarios: Sequence[Scenario],
    ) -> Batch:
        run_each, block = compiled[0], aligned(compiled[1])
        if weights:
            block["c"][: self.tape.n_weights] = packed(weights)
        starts = np.zeros(len(scenarios), self._layout(START))
        starts["length"] = [each.steps for each in scenarios]
        starts["flaws"] = flaws(self._plant, [each.errors for each in scenarios])
        starts["x"], starts["offset"] = with_offset(self._plant, [s.x0 for s in scenarios], offset)
        given = self._step.given(scenarios, preview=preview)
        rows = np.zeros(len(given) * with_rows, self._layout(ROW))
        totals, gradient = np.zeros(len(starts), self._layout(TOTALS)), np.zeros(len(block["c"]))
        try:
            cells = self._recordings.pop()
        except IndexError:
            cells = np.empty(_FIRST_CELLS)
        arrays = starts, given, rows, totals, gradient
        head = _address(block), _address(memory), len(starts)
        while not run_each(*head, *map(_address, (*arrays, cells)), len(cells)):
            if len(cells) >= _MOST_CELLS:
                raise DCVError("A run is too long to record for a gradient; shorten the horizon.")
            cells = np.empty(4 * len(cells))
        self._recordings.append(cells)
        return Batch(scenarios, totals, rows, gradient[: self.tape.n_weights])


def _in_threads(
    run: Callable[[Sequence[Scenario]], Batch], scenarios: Iterable[Scenario], size: int, count: int
) -> Iterator[Batch]:
    remaining = iter(scenarios)
    groups = iter(lambda: list(itertools.islice(remaining, size)), [])
    if count == 1:
        yield from map(run, groups)
        return
    with ThreadPoolExecutor(count) as pool:
        started: collections.deque[Future[Batch]] = collections.deque()
        for group in groups:
            started.append(pool.submit(run, group))
            if len(started) > 2 * count:
                yield started.popleft().result()
        yield from (each.result() for each in started)


def objectives(totals: Record) -> Array:
    """Each run's cost with its penalties; infinite for one that ran away or never stopped."""
    finite = (totals["outcome"] == FINISHED) & np.isfinite(totals["objective"])
    return np.where(finite, totals["objective"], np.inf)


def _address(array: Any) -> ctypes.c_void_p | None:
    return ctypes.c_void_p(array.ctypes.data) if array.size else None
