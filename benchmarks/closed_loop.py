"""The compiled closed loop: its step beside its parts, its use of two cores, and its memory."""

import itertools
import json
import math
import multiprocessing
import os
import statistics
import sys
import time

import numpy as np
import psutil
from steps import designed, from_c

import dcvframe as dcv
from dcvframe.base.arrays import record
from dcvframe.codegen.library import compiled_engine
from dcvframe.execution.workers import Workers
from dcvframe.loop.batch import ACCURATE, ClosedLoop
from dcvframe.loop.integrator import Integrator
from dcvframe.loop.runs import run_all
from dcvframe.tape.routines import routine
from dcvframe.tape.tracing import blank_tape, traced

TURNS, SECONDS = 5, 0.25  # about, for the runs of one timing


class PlantAlone(Integrator):
    @routine
    def replay(self, memory, x, u, d):
        cost = 0.0
        for k in range(len(x)):
            cost += self.interval(memory, x[k], u[k], d[k])[0][-1]
        return cost


def plant_step(plant, scenarios, runs):
    """A function that gives the microseconds of the loop's own integrator along these runs."""
    parts = [
        (r.trajectory.x[:-1], r.trajectory.u, s.d) for s, r in zip(scenarios, runs, strict=True)
    ]
    rows = [np.vstack(each) for each in zip(*parts, strict=True)]
    blank = blank_tape(record(Integrator.blank_memory() | {"operations": 0}), {})
    engine = compiled_engine(traced(blank, "all", PlantAlone(plant, ACCURATE).replay, *rows))
    for parameter, each in zip(engine.parameters["all"], (e for e in rows if e.size), strict=False):
        parameter[:] = each.ravel()
    return lambda: 1e6 * seconds(engine.calls["all"]) / len(rows[0])


def seconds(function, *arguments, **options):
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


def total_cost(loop, scenarios, count):
    some = itertools.islice(itertools.cycle(scenarios), count)
    return sum(each.totals["cost"].sum() for each in loop.batches(some))


def apart(loop, scenarios, count):
    """The seconds in which two processes, each on its own core, make `count` runs between them."""

    def half(core):
        os.sched_setaffinity(0, [core])
        start.wait()
        total_cost(loop, scenarios, count // 2)
        start.wait()

    context = multiprocessing.get_context("fork")
    start = context.Barrier(3)
    both = [context.Process(target=half, args=[n]) for n in sorted(os.sched_getaffinity(0))[:2]]
    for each in both:
        each.start()
    start.wait()
    taken = seconds(start.wait)
    for each in both:
        each.join()
    return taken


def peak(loop, scenarios, count):
    """The most megabytes that this process holds while it makes that many runs."""
    some, process = itertools.islice(itertools.cycle(scenarios), count), psutil.Process()
    return max(process.memory_info().rss for _ in loop.batches(some)) / 2**20


def main(case):
    run, design, readings = designed(case)
    plant, policy = run.setup.plant, design.policy
    scenarios = dcv.draw_scenarios(plant, len(readings), "random", 0, "test")
    one, two = (ClosedLoop(plant, policy.law, threads=n) for n in (1, 2))
    alone = plant_step(
        plant, scenarios, run_all(plant, policy, scenarios, Workers(), accurate=False)
    )
    each, weights = 1e6 / plant.horizon.steps, policy.law.arithmetic.weights
    one.gradient(weights, scenarios)
    count = 256 * math.ceil(SECONDS / seconds(total_cost, one, scenarios, 256))
    ways = {
        "loop": lambda: each * seconds(total_cost, one, scenarios, count) / count,
        "c": lambda: from_c(policy, readings * 10).mean(),
        "plant": alone,
        "accurate": lambda: (
            each
            * seconds(run_all, plant, policy, scenarios, Workers(), accurate=True)
            / len(scenarios)
        ),
        "gradient": lambda: (
            each * seconds(one.gradient, weights, scenarios * 8) / (8 * len(scenarios))
        ),
        "two_cores": lambda: (
            apart(one, scenarios, 4 * count) / seconds(total_cost, two, scenarios, 4 * count)
        ),
    }
    turns = [{name: way() for name, way in ways.items()} for _ in range(TURNS)]
    found = {name: statistics.median(turn[name] for turn in turns) for name in ways}
    found |= {"few": peak(two, scenarios, count), "many": peak(two, scenarios, 20 * count)}
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
