"""One row: its design, timed, and its closed-loop runs against the stored optima."""

import json
import math
import os
import pickle
import signal
import sys
from dataclasses import replace

import dcvframe as dcv

from . import optima
from .internals import ACCURACY, Performance, broken_runs, evaluate_accurately, posed, setup_of
from .rows import TOLERANCE


class _Designed(BaseException):
    """Ends a run. An ordinary exception from a plugin would only be logged."""


@dcv.hookimpl
def dcvframe_stage_started(stage):
    """Stop a run before its own test, by which time it has written the policy."""
    if stage == "reference":
        raise _Designed


def main():
    """Measure the row that the board sends on standard input."""
    row, optima_file, folder = pickle.load(sys.stdin.buffer)
    (folder / "figures.json").write_text(json.dumps(measure(row, optima_file, folder)))


def measure(row, optima_file, folder):
    """Design the row's policy into `folder`, and give its figures. It needs a process of its own.

    A design that passes its time limit ends the process with SIGPROF, even within a solver.
    """
    setup = setup_of(row)
    try:
        reference = optima.load(optima_file, setup.plant, setup.ocp_solver, row.seed)
    except optima.StaleError as error:
        return {"problem": str(error)}
    seconds = _timed_design(row, folder)
    tested = evaluate_accurately(policy := dcv.load_policy(folder / "policy"), reference)
    failed = dcv.load_dataset(folder / "dataset").counts.failed
    found = {
        "seconds": round(seconds, 1),
        **figures(row, tested, optima.notes(optima_file), failed),
    }
    return found | {"many": broken_runs(setup, policy, reference, row.runs)}


def figures(row, tested, notes, failed_solves):
    """Give what the targets and the table need. Gaps are in percent, and None is not finite."""
    tested, beaten = corrected(tested)
    found = {
        "gap": tested.loss_percent,
        "worst": 100 * tested.gaps.max(),
        "cost": tested.costs.mean(),
        "violation": tested.violation,
        "failed_runs": sum(not run.finished for run in tested.runs),
        "failed_solves": failed_solves + notes["failed"],
        "beaten": beaten,
    }
    if row.needs_mpc:
        mpc = notes["mpc"]
        few = Performance(tested.reference.first(mpc["scenarios"]), tested.runs[: mpc["scenarios"]])
        found["above_mpc"] = 100 * few.gap - mpc["gap_percent"]
        mpc_cost = few.optimal_costs.mean() + mpc["gap_percent"] / 100 * few.typical_cost
        found["times_mpc"] = few.costs.mean() / mpc_cost
    return {name: each if math.isfinite(each) else None for name, each in found.items()}


def corrected(tested):
    """Solve again from each run that keeps the constraints and beats its optimum.

    Returns the performance against the better optima, and how many those are.
    """
    reference, plant, better = tested.reference, tested.plant, {}
    for index, (run, best) in enumerate(zip(tested.runs, reference.best, strict=True)):
        margin = ACCURACY * max(best.size, 1e-3 * dcv.scales(plant).cost)
        if run.keeps(TOLERANCE) and run.cost < best.cost - margin:
            scenario = posed(plant, reference.scenarios[index], run.whole)
            again = dcv.solve_from(plant, reference.solver, scenario, run.whole).trajectory
            better[index] = again if again and again.cost < run.cost else run.whole
    return replace(tested, reference=with_optima(reference, better)), len(better)


def with_optima(reference, better):
    """Give the reference with these optimal trajectories, by the scenarios' indices."""
    best = tuple(better.get(index, each) for index, each in enumerate(reference.best))
    return replace(reference, best=best)


def _timed_design(row, folder):
    started = _core_seconds()
    signal.setitimer(signal.ITIMER_PROF, 60 * row.minutes)
    _design(row, folder)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return _core_seconds() - started


def _design(row, folder):
    """Call `dcvframe.run` with this module installed as a plugin, for this process alone."""
    package = folder / "plugin/scoreboard-0.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: scoreboard\nVersion: 0\n")
    (package / "entry_points.txt").write_text(f"[dcvframe]\nscoreboard = {__name__}\n")
    sys.path.append(str(package.parent))
    try:
        dcv.run(row.case, [*row.overrides, "baseline=none", f"hydra.run.dir='{folder}'"])
    except _Designed:
        return
    raise RuntimeError("The run went on to its own test, so its time is not the design's.")


def _core_seconds():
    """With those of the compiler, which is a child process."""
    return sum(os.times()[:4])
