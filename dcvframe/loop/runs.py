"""Closed-loop runs of any controller: compiled where it is a policy that can be."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import joblib
import numpy as np

from ..execution.compiler import NoCompilerError
from ..execution.work import count_work
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory, limit_rows, switching_violations
from ..policy.engines import say_slow
from ..policy.law import Law
from ..policy.policy import Policy, for_workers, may_compile
from ..policy.status import Status
from ..tape.equations import NotStorableError
from .accurate import Controller, Run, WithoutPreview, run_closed_loop, with_offset
from .batch import ACCURATE, Batch, ClosedLoop
from .step import FAILED, FINISHED, Penalty

_RUNS_IN_A_TASK = 8  # one alone is hardly more work than sending it
_WORTH_COMPILING = 500  # steps
_FOR_AN_ACCURATE_STEP = 2e-4  # seconds
_STATUSES = tuple(Status)


def run_all(
    plant: Plant,
    controller: Controller,
    scenarios: Sequence[Scenario],
    workers: Workers,
    offset: float = 0,
    *,
    accurate: bool | None = None,
) -> tuple[Run, ...]:
    """One run for each scenario, by the `accurate` simulation where it must be.

    Unless `accurate` says which to use, it also takes runs that are too few to repay compiling.
    """
    if accurate is None:
        accurate = sum(each.steps for each in scenarios) < _WORTH_COMPILING
    blind = isinstance(controller, WithoutPreview)
    policy = controller.controller if isinstance(controller, WithoutPreview) else controller
    runs: list[Run | None] = [None] * len(scenarios)
    quick = policy.law if type(policy) is Policy and may_compile(policy) and not accurate else None
    if quick and scenarios and (loop := recent_loop(plant, quick, workers)):
        batches = loop.batches(scenarios, offset=offset, preview=not blind, rows=True)
        runs = []
        for batch in batches:
            count_work(loop.seconds(batch.totals))
            runs += _runs_of(plant, batch, offset)
    # A run that the loop's integrator gives up may still be one that CVODES can follow.
    left = [scenario for scenario, run in zip(scenarios, runs, strict=True) if run is None]
    if left and type(policy) is Policy:
        controller = WithoutPreview(for_workers(policy)) if blind else for_workers(policy)
    size = max(1, min(_RUNS_IN_A_TASK, len(left) // _RUNS_IN_A_TASK))
    groups = [left[i : i + size] for i in range(0, len(left), size)]
    each = functools.partial(_run_each, plant, controller, offset)
    slow = itertools.chain(*workers.map(each, groups, "Simulating the closed loop") if left else [])
    return tuple(run or next(slow) for run in runs)


def compiled_loop(
    plant: Plant,
    law: Law,
    workers: Workers,
    tolerance: float = ACCURATE,
    penalty: Penalty | None = None,
) -> ClosedLoop | None:
    """On a thread for each worker. None if there is no compiler, or the plant has no tape."""
    threads = joblib.effective_n_jobs(workers.count)
    try:
        return ClosedLoop(plant, law, threads=threads, tolerance=tolerance, penalty=penalty)
    except NoCompilerError as error:
        say_slow(str(error))
    except NotStorableError:
        pass  # the policy itself still compiles
    return None


recent_loop = functools.lru_cache(maxsize=4)(compiled_loop)


def _run_each(
    plant: Plant, controller: Controller, offset: float, scenarios: Sequence[Scenario]
) -> list[Run]:
    count_work(_FOR_AN_ACCURATE_STEP * sum(each.steps for each in scenarios))
    return [run_closed_loop(plant, controller, each, offset) for each in scenarios]


def _runs_of(plant: Plant, batch: Batch, offset: float) -> Iterator[Run | None]:
    starts, _ = with_offset(plant, [each.x0 for each in batch.scenarios], offset)
    firsts = itertools.accumulate((each.steps for each in batch.scenarios), initial=0)
    for each, x0, first, totals in zip(batch.scenarios, starts, firsts, batch.totals, strict=False):
        if totals["outcome"] == FAILED or not totals["done"]:
            yield None
            continue
        rows = batch.rows[first : first + int(totals["done"])]
        u, costs = rows["applied"].copy(), rows["price"].copy()
        violations = limit_rows(plant).by_name(totals["violations"], totals["undefined"])
        yield Run(
            Trajectory(np.append(0, rows["time"]), np.vstack([x0, rows["x"]]), u, costs),
            finished=bool(totals["outcome"] == FINISHED),
            violations=violations | ({} if each.errors else switching_violations(plant, u)),
            statuses=tuple(_STATUSES[each] for each in rows["status"].astype(int).tolist()),
            clipped=int(totals["clipped"]),
            highest=np.where(totals["undefined"], np.inf, totals["violations"])[:-1],
            estimates=rows["believed"][:, :-1].copy(),
        )
