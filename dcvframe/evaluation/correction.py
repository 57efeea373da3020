"""A run that keeps the constraints and beats the optimum proves the reference wrong."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from ..base.limits import ACCURACY
from ..execution.workers import Workers
from ..loop.accurate import Controller
from ..loop.runs import run_all
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..solving.multistart import Mode, Optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .end_state import doubled, lengthened, solve_near
from .performance import Performance
from .reference import Reference


def with_better_optima(
    performances: Sequence[Performance], tolerance: float, workers: Workers
) -> list[Performance]:
    """All on the first one's reference, in which each beaten optimum has been solved again."""
    reference, jobs = performances[0].reference, {}
    for index, best in enumerate(reference.best):
        runs = [each.runs[index] for each in performances if each.runs[index].keeps(tolerance)]
        margin = ACCURACY * max(best.size, 1e-3 * scales(reference.plant).cost)
        if runs and (run := min(runs, key=lambda each: each.cost)).cost < best.cost - margin:
            jobs[index] = reference.scenarios[index], run.whole
    optima, bests, count = list(reference.optima), list(reference.best), reference.corrected
    for index, best in zip(jobs, _improved(reference, list(jobs.values()), workers), strict=True):
        if best is jobs[index][1] and any(reference.plant.terminal_tolerances):
            continue  # it has only used the tolerance, which an optimum does not
        beaten = (replace(mode, is_global=False) for mode in optima[index].modes)
        optima[index] = replace(optima[index], modes=(_mode(reference, best), *beaten))
        bests[index], count = best, count + 1
    reference = replace(reference, optima=tuple(optima), best=tuple(bests), corrected=count)
    return [replace(each, reference=reference) for each in performances]


def with_missed_scenarios(
    reference: Reference, policies: Sequence[Controller], tolerance: float, workers: Workers
) -> Reference:
    """With those unsolved scenarios in which a policy keeps the constraints."""
    plant, dropped = reference.plant, [scenario for scenario, _ in reference.unsolved]
    jobs = {
        index: (dropped[index], run.trajectory)
        for policy in policies
        for index, run in enumerate(run_all(plant, policy, dropped, workers))
        if run.keeps(tolerance)
    }
    scenarios = [scenario for scenario, _ in jobs.values()]
    found = _improved(reference, list(jobs.values()), workers)
    bests = [
        lengthened(plant, reference.solver, *job) for job in zip(scenarios, found, strict=True)
    ]
    optima = [Optima(SolveStatus.SOLVED, (_mode(reference, each),)) for each in found]
    return replace(
        reference,
        scenarios=(*reference.scenarios, *scenarios),
        optima=(*reference.optima, *optima),
        best=(*reference.best, *bests),
        unsolved=tuple(each for i, each in enumerate(reference.unsolved) if i not in jobs),
        corrected=reference.corrected + len(jobs),
    )


def _mode(reference: Reference, best: Trajectory) -> Mode:
    within = best.part(0, min(best.steps, reference.plant.horizon.steps))
    return Mode(within, frozenset(), is_global=True)


def _improved(
    reference: Reference, jobs: Sequence[tuple[Scenario, Trajectory]], workers: Workers
) -> list[Trajectory]:
    """For each run, the optimum that it leads to, or the run itself if that is no better."""
    solve = functools.partial(_solve_from_run, reference.plant, reference.solver)
    found = workers.solve(solve, jobs, "Solving again from better runs", None) if jobs else []
    pairs = zip(found, jobs, strict=True)
    return [new if new and new.cost < run.cost else run for new, (_, run) in pairs]


def _solve_from_run(
    plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory]
) -> Trajectory | None:
    scenario, run = job
    long_enough = doubled(plant, scenario) if run.steps > scenario.steps else scenario
    return solve_near(plant, solver, long_enough, run)
