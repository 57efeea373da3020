"""A policy's test on a simulator that we cannot see into."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.arrays import Mask
from ..base.errors import DCVError
from ..evaluation.confidence import least_share
from ..evaluation.mpc import MPC
from ..evaluation.performance import Performance, evaluate, with_priced_ends
from ..evaluation.reference import solve_reference
from ..execution.progress import progress
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios, random_stream, stretch
from ..plant.trajectory import limit_rows
from ..policy.status import Status
from ..signals.estimator import is_fully_measured
from .bench import Bench, Case, Cause
from .episodes import as_run, blur, checkable, episode, told
from .simulators import Simulator

_QUOTED, _BROKEN, _FOR_MPC = 5, 32, 8  # failures; broken runs that are solved; runs of MPC


@dataclass(eq=False)
class _Record:
    """Of the states and disturbances, the simulator has always told those `known`, or those `seen`.

    The latter may be readings with errors. An `unfinished` run did not reach the horizon's end.
    """

    known: Mask
    seen: Mask
    unfinished: int = 0
    steps: int = 0
    broken: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    returns: list[float] = field(default_factory=list)
    statuses: Counter[Status] = field(default_factory=Counter)
    whole: list[Case] = field(default_factory=list)
    suspects: list[Case] = field(default_factory=list)
    nearest: dict[int, Case] = field(default_factory=dict)


def on_a_simulator(
    bench: Bench, known: Plant, simulator: Simulator, runs: int, steps: int | None
) -> tuple[dict[str, Any], Case | None]:
    """The metrics under "simulator", and the run that comes nearest to a limit or passes it most.

    `known` is the plant that MPC solves.
    """
    plant, limits = bench.plant, bench.limits
    record = _Record(*np.ones((2, len(plant.states) + len(plant.disturbances)), bool))
    for number in progress("Runs of the simulator", runs, range(runs)):
        _add(bench, record, simulator, number, steps or simulator.steps or plant.horizon.steps)
    is_whole = bool(record.known.all()) and plant.modelled
    causes = bench.causes(record.suspects, replayed=False) if is_whole else []
    excused = [
        c for c, cause in zip(record.suspects, causes, strict=False) if cause is Cause.INFEASIBLE
    ]
    cases = [*record.nearest.values(), *(each for each in record.suspects if each not in excused)]
    rows, margins = checkable(plant, record.seen) & limits.physical, dict[str, Any]()
    for row in np.flatnonzero(rows).tolist() * bool(cases):
        case = cases[int(np.argmax([each.run.highest[row] for each in cases]))]
        margin, name = -float(case.run.highest[row]), limits.names[row]
        if margin < margins.get(name, {"margin": np.inf})["margin"]:
            margins[name] = {"unit": limits.units[row], "margin": margin, "scenario": case.label}
    unchecked = [
        name for name, own in zip(limits.names, limits.physical & ~rows, strict=True) if own
    ]
    broken, trials = record.broken - len(excused), runs - len(excused)
    kept = max(trials - broken - len(record.failures), 0)
    found = {
        "name": simulator.name,
        "runs": runs,
        "steps": record.steps,
        "failed": len(record.failures),
        "failures": record.failures[:_QUOTED],
        "broken": broken,
        "unfinished": record.unfinished,
        "has_a_stop": plant.horizon.kind == "free",
        "infeasible": len(excused),
        "level_percent": 100 * bench.settings.confidence,
        "least_kept_percent": 100 * least_share(kept, trials, bench.settings.confidence),
        "limits": margins,
        "unchecked": list(dict.fromkeys(unchecked)),
        "mean_return": float(np.mean(record.returns)) if record.returns else None,
        "statuses": {each.name.lower(): record.statuses[each] for each in Status},
        "gaps": _gaps(bench, known, record.whole) if is_whole and record.whole else None,
    }
    worst = max(cases or record.whole, key=lambda e: limits.depth(e.run.highest), default=None)
    return found, worst if is_whole else None


def _add(bench: Bench, record: _Record, simulator: Simulator, number: int, steps: int) -> None:
    plant, tolerance = bench.plant, bench.settings.tolerance
    [drawn] = draw_scenarios(plant, 1, "random", bench.seed, f"verification outside {number}")
    seed = int(random_stream(bench.seed, "simulator").integers(2**30)) * bool(bench.seed) + number
    own = episode(plant, bench.policy, simulator, seed, stretch(plant, drawn, 0, steps))
    record.steps += len(own.inputs)
    record.statuses.update(own.statuses)
    if own.failure:
        record.failures.append({"run": number, "step": len(own.samples), "reason": own.failure})
    elif own.samples[-1].reward is not None:
        record.returns.append(sum(each.reward or 0 for each in own.samples))
    if not (own.inputs and plant.modelled):
        return
    record.known &= told(plant, own, truly=True)
    record.seen &= told(plant, own, truly=False)
    scenario, run = as_run(plant, own, drawn)
    rows = checkable(plant, record.seen)
    rows[limit_rows(plant).running :] &= run.finished
    highest = run.highest - blur(plant, record.seen & ~record.known, scenario, run)
    case = Case(scenario, replace(run, highest=np.where(rows, highest, -np.inf)), f"run {number}")
    # Only the simulator can tell that a batch is over, where it does not show the states.
    is_judged = plant.horizon.kind != "free" or record.seen.all() or not own.samples[-1].has_ended
    had_time = own.samples[-1].has_ended or steps >= plant.horizon.steps
    record.unfinished += bool(is_judged and had_time and not (run.finished or own.failure))
    if (case.run.highest > tolerance).any():
        record.broken += 1
        record.suspects += [case] * (len(record.suspects) < _BROKEN)
    else:
        for row in np.flatnonzero(rows).tolist():
            if case.run.highest[row] >= record.nearest.get(row, case).run.highest[row]:
                record.nearest[row] = case
    record.whole += [case] * (run.finished and len(record.whole) < bench.settings.scenarios)


def _gaps(bench: Bench, known: Plant, cases: list[Case]) -> dict[str, Any] | None:
    """To the equations' optima over one horizon, with MPC's where an estimate is uncertain."""
    plant, policy, steps = bench.plant, bench.policy, bench.plant.horizon.steps
    runs = {
        stretch(plant, each.scenario, 0, steps): replace(
            each.run, trajectory=each.run.trajectory.part(0, min(steps, each.run.trajectory.steps))
        )
        for each in cases
    }
    settings: Any = {"starts": bench.settings.starts, "workers": bench.workers, "policy": policy}
    try:
        reference = solve_reference(plant, bench.solver, list(runs), training=(), **settings)
    except DCVError:  # no scenario has a solution
        return None
    own = [runs[each] for each in reference.scenarios]
    tested = with_priced_ends(policy, reference, own, bench.workers)
    found = {"scenarios": len(own), "gap_percent": tested.loss_percent, "excused_percent": 0.0}
    found["relaxed"] = any(each.values for each in plant.inputs)
    if policy.law.estimator and not is_fully_measured(plant, policy.window):
        few = reference.first(_FOR_MPC)
        mpc = evaluate(MPC(known, bench.solver, policy, bench.settings.starts), few, bench.workers)
        above = 100 * (Performance(few, tested.runs[:_FOR_MPC]).gap - mpc.gap)
        found["excused_percent"] = max(tested.loss_percent - above, 0.0)
    return found
