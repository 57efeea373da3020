"""Solving many scenarios, each from the optima of its neighbours, without losing a mode."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array
from ..execution.progress import part_of
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..signals.scaling import Scaling
from .counts import SolveCounts, counted
from .global_search import search_globally, solve_the_rest
from .guesses import early_infeasibility
from .multistart import LOST, Optima, is_large, multistart, same_mode
from .ocp_solver import OCPSolver, SolveStatus

_MOST_FROM_ALL_STARTS = 128
_TRIALS = 4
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
) -> list[Optima]:
    """Each scenario's optima. The first scenarios should be spread as well as the rest.

    The first `pilot` scenarios are solved from every start. Each is then solved again from its
    neighbours alone, and the starts that found what this misses stay in use for all the others.
    Where there are several modes, a global search through each other's trajectories follows.
    If that often improves them, or with `many_modes`, those that `reserve()` gives come last too.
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
    needed = _needed_starts(plant, [found[index] for index in tried], again, all_modes=all_modes)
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
) -> list[Optima]:
    """From every start, but for those that converge in none of the first few scenarios.

    Such a start leads far outside the equations' range, and would take most of the time. A large
    problem whose first few scenarios each have one optimum goes on with one start.
    """
    found: list[Optima] = []
    started = time.monotonic()
    for block in (scenarios[:_TRIALS], scenarios[_TRIALS:]):
        failures = [optima.failed for optima in found if optima.modes]
        useful = [
            s for s in range(starts) if len(failures) < 2 or not all(s in f for f in failures)
        ]
        large = is_large(plant) and starts <= _TRIALS
        if large and len(failures) == _TRIALS and not any(each.multimodal for each in found):
            useful = useful[:1]
        solve = functools.partial(_solve, plant, solver, all_modes, starts, useful)
        jobs: list[_Job] = [(each, []) for each in block]
        found += workers.solve(solve, jobs, "Trying all starts", LOST)
        enough = len(found) > _TRIALS or time.monotonic() - started > _PATIENCE_SECONDS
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
    plant: Plant, first: list[Optima], again: list[Optima], *, all_modes: bool
) -> list[int]:
    """Few starts that together found every wanted mode which the neighbours did not lead to."""
    missed = [
        mode
        for optima, warm in zip(first, again, strict=True)
        for mode in optima.modes
        if (mode.is_global or all_modes)
        and max(mode.starts) >= 0
        and not any(same_mode(plant, mode.trajectory, each.trajectory) for each in warm.modes)
    ]
    chosen = []
    while missed:
        finds = Counter(start for mode in missed for start in mode.starts if start >= 0)
        chosen.append(max(sorted(finds), key=finds.__getitem__))
        missed = [mode for mode in missed if chosen[-1] not in mode.starts]
    return chosen
