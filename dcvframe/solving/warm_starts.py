"""Solving many scenarios, each from the optima of its neighbours, without losing a mode."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array
from ..execution.decisions import decided
from ..execution.progress import part_of
from ..execution.work import measured
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..signals.scaling import Scaling
from .counts import SolveCounts, counted
from .global_search import search_globally, solve_the_rest
from .guesses import early_infeasibility
from .multistart import LOST, Mode, Optima, multistart
from .ocp_solver import OCPSolver, SolveStatus
from .valleys import same_mode

_MOST_FROM_ALL_STARTS = 128
_TRIALS = 4
_FOR_ALL_STARTS = 10  # seconds of counted work that a set of scenarios may spend on spare starts
_PATIENCE_SECONDS = 30  # for those trials, if they all fail; quicker ones go on to the first 16
_GROWTH = 3
_Job = tuple[Scenario, list[Trajectory]]


def solve_scenarios(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    workers: Workers,
    *,
    starts: int = 4,
    all_modes: bool = False,
    pilot: int = 16,
    patient: bool = False,
    reserve: Callable[[], Sequence[Scenario]] = tuple,
    many_modes: bool = False,
    affordable: Callable[[int], int] = lambda wanted: wanted,
) -> list[Optima]:
    """Each scenario's optima. The first scenarios should be spread as well as the rest.

    The first `pilot` scenarios are solved from every start. Each is then solved again from its
    neighbours alone, and the starts that found what this misses stay in use for all the others.
    Where there are several modes, a global search through each other's trajectories follows.
    If that often improves them, or with `many_modes`, those that `reserve()` gives come last too.
    Once the first are solved, `affordable` may cut the number of all, and so that of the results.
    Unless it is `patient`, it raises `DCVError` early if every one of the first solves fails.
    """
    found: list[Optima] = []
    most = min(len(scenarios), _MOST_FROM_ALL_STARTS)
    while len(found) < most and counted(found).solved < pilot // 2:
        block = scenarios[len(found) : len(found) + pilot]
        found += solve_thoroughly(
            plant, solver, block, workers, starts=starts, all_modes=all_modes, patient=patient
        )
        patient = True  # only the first block may end the run early
    SolveCounts.of(plant, scenarios, found)  # raises now if nothing can be solved
    scenarios = scenarios[: max(len(found), affordable(len(scenarios)))]
    found = search_globally(plant, solver, scenarios, found, workers)
    if many_modes or counted(found).many_modes:
        return solve_the_rest(plant, solver, [*scenarios, *reserve()], found, workers, starts)
    if len(found) == len(scenarios):
        return found

    points = np.array([np.append(each.x0, each.d.mean(axis=0)) for each in scenarios])
    jobs = functools.partial(_jobs, scenarios, Scaling.spanning(points).scale(points))
    tried = [index for index, optima in enumerate(found) if optima.modes]
    warm = functools.partial(_solve, plant, solver, all_modes, 0, [])
    again = workers.solve(warm, jobs(found, tried), "Trying neighbours", LOST)
    first = [(scenarios[index], found[index]) for index in tried]
    needed = _needed_starts(plant, first, again, all_modes=all_modes)
    solve = functools.partial(_solve, plant, solver, all_modes, starts, needed)
    while len(found) < len(scenarios):
        batch = range(len(found), min(_GROWTH * len(found), len(scenarios)))
        with part_of(len(scenarios), done=len(found)):
            found += workers.solve(solve, jobs(found, batch), "Solving", LOST)
    found = search_globally(plant, solver, scenarios, found, workers)
    if counted(found).many_modes:
        return solve_the_rest(plant, solver, [*scenarios, *reserve()], found, workers, starts)
    return found


def solve_thoroughly(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    workers: Workers,
    *,
    starts: int,
    all_modes: bool = False,
    patient: bool = True,
    guesses: Sequence[Sequence[Trajectory]] = (),
) -> list[Optima]:
    """Each from its own `guesses`, and from every start that is worth its time.

    One that converges in none of the first few scenarios leads far outside the equations' range.
    Where all the others would take long, those stay that alone have found a best optimum. More
    than four starts are taken for a wish to keep them.
    """
    found: list[Optima] = []
    started, spent, useful = time.monotonic(), 0.0, list(range(starts))
    cut = False
    jobs: list[_Job] = [(s, list(guesses[i]) if guesses else []) for i, s in enumerate(scenarios)]
    for block in filter(None, (jobs[:2], jobs[2:_TRIALS], jobs[_TRIALS:])):
        if len(solved := [optima for optima in found if optima.modes]) >= 2:
            if len(found) >= _TRIALS:
                useful = [s for s in useful if not all(s in each.failed for each in solved)]
            is_slow = spent * len(jobs) > _FOR_ALL_STARTS * len(found)
            if is_slow and len(useful) > 1 and starts <= _TRIALS and not cut:
                best = [m for each in solved for m in each.modes[: 1 if any(guesses) else None]]
                cut, whole = True, spent * len(jobs) / len(found)
                needed = _covering([each for each in best if min(each.starts) >= 0])
                spare = range(int(starts * _FOR_ALL_STARTS / whole))
                useful = [each for each in useful if each in needed or each in spare]
                choice = f"{len(useful)} of {starts} for {len(jobs)} scenarios"
                decided(
                    "starts",
                    choice + ", and the policy's own runs" * any(guesses),
                    f"all take {whole:.0f} s",
                )
        solve = functools.partial(_solve, plant, solver, all_modes, starts, useful)
        with measured() as meter, part_of(len(jobs), done=len(found)):
            found += workers.solve(solve, block, "Solving from several starts", LOST)
        spent += meter.seconds
        is_late = len(found) == _TRIALS and time.monotonic() - started > _PATIENCE_SECONDS
        enough = len(found) > _TRIALS or is_late
        if enough and not patient and all(each.status is SolveStatus.FAILED for each in found):
            SolveCounts.of(plant, scenarios, found)  # raises, with the cause
    return found


def _solve(
    plant: Plant, solver: OCPSolver, all_modes: bool, starts: int, first: list[int], job: _Job
) -> Optima:
    """From the neighbours and the starts `first` or, if that gives nothing, from all `starts`."""
    scenario, nearby = job
    if not (nearby or first or starts):
        return LOST
    if reason := early_infeasibility(plant, solver, scenario, nearby):
        return Optima(SolveStatus.INFEASIBLE, message=reason)
    if nearby or first:
        final = len(first) >= starts
        optima = multistart(
            plant, solver, scenario, first, nearby, all_modes=all_modes, final=final
        )
        if optima.modes or final:
            return optima
        if optima.status is not SolveStatus.INFEASIBLE:
            nearby = []
        elif reason := early_infeasibility(plant, solver, scenario, nearby, suspected=True):
            return Optima(SolveStatus.INFEASIBLE, message=reason)
    return multistart(plant, solver, scenario, range(starts), nearby, all_modes=all_modes)


def _jobs(
    scenarios: Sequence[Scenario], points: Array, found: list[Optima], wanted: Sequence[int]
) -> list[_Job]:
    """Each wanted scenario with the modes of the other solved ones whose points are nearest."""
    from scipy.spatial import KDTree  # slow to import, and a running policy has no use for it

    known = np.array([index for index, optima in enumerate(found) if optima.modes])
    # Where modes compete, the nearest neighbour may lack the one that wins here.
    count = 2 if any(len(optima.modes) > 1 for optima in found) else 1
    ranks = list(range(1, min(count + 1, len(known)) + 1))
    _, nearest = KDTree(points[known]).query(points[list(wanted)], ranks)
    jobs = []
    for index, row in zip(wanted, known[nearest], strict=True):
        others = [found[other].modes for other in row if other != index][:count]
        if others and len(others[0]) >= max(2, *map(len, others)):
            others = others[:1]
        jobs.append((scenarios[index], [mode.trajectory for modes in others for mode in modes]))
    return jobs


def _needed_starts(
    plant: Plant, first: list[tuple[Scenario, Optima]], again: list[Optima], *, all_modes: bool
) -> list[int]:
    """Few starts that together found every wanted mode which the neighbours did not lead to."""
    missed = [
        mode
        for (scenario, optima), warm in zip(first, again, strict=True)
        for mode in optima.modes
        if (mode.is_global or all_modes)
        and not any(same_mode(plant, scenario, mode.trajectory, e.trajectory) for e in warm.modes)
    ]
    return _covering(missed)


def _covering(missed: list[Mode]) -> list[int]:
    """Few of the numbered starts that together found all of these modes."""
    chosen = []
    while missed := [mode for mode in missed if max(mode.starts) >= 0]:
        finds = Counter(start for mode in missed for start in mode.starts if start >= 0)
        chosen.append(max(sorted(finds), key=finds.__getitem__))
        missed = [mode for mode in missed if chosen[-1] not in mode.starts]
    return chosen
