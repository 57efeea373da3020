"""A search for global optima in which the scenarios give each other their guesses."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..execution.progress import part_of
from ..execution.work import count_work
from ..execution.workers import Workers
from ..plant.periods import periods, wrapped
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from .multistart import LOST, Optima, find_optima, multistart
from .ocp_solver import OCPSolver
from .tails import Pool, Solved, Tails, followed

_PASSES, _GROWTH = 8, 3
_SMALL_GAIN = 1e-3  # of a cost; a solution that gains less is the same one, and a pass the last
_POLISHED = 2  # runs in one try
_FAR_HIGHER = 0.3  # of the best cost
_OTHER_PATH = 0.5  # of the states' spread
_FOR_A_STEP = 1e-6  # seconds, for each state
_CHUNK = 256  # scenarios whose tails are in memory at a time

_Job = tuple[Scenario, Tails, list[Trajectory], Trajectory | None]


def search_globally(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    found: Sequence[Optima],
    workers: Workers,
    known: Sequence[Solved] = (),
    searched: int = 0,
) -> list[Optima]:
    """`found`, with each optimum that a shortcut through the others or the `known` ones beats.

    Passes go on while they gain. The first `searched` scenarios have been compared before. Where
    no scenario has shown two modes, there is nothing to do.
    """
    found, solved = list(found), [index for index, each in enumerate(found) if each.modes]
    has_modes = known or searched or any(each.multimodal for each in found)
    if plant.horizon.steps == 1 or not has_modes:
        return found
    new = np.array([*(index >= searched for index in solved), *[False] * len(known)])
    for _ in range(_PASSES):
        own = [(scenarios[index], found[index].modes[0].trajectory) for index in solved]
        pool, gains = Pool(plant, [*own, *known]), np.zeros(len(new))
        attempt = functools.partial(_attempt, plant, solver, pool.spread, 0, False)
        for first in range(0, len(own), _CHUNK):
            rows = range(first, min(first + _CHUNK, len(own)))
            tails = {row: each for row in rows if (each := pool.shortcuts(row, new))}
            jobs: list[_Job] = [(own[r][0], each, [], own[r][1]) for r, each in tails.items()]
            results = workers.solve(attempt, jobs, "Global search", LOST)
            for row, better in zip(tails, results, strict=True):
                if better.modes:
                    before, after = found[solved[row]], better.modes[0]
                    gains[row] = own[row][1].cost - after.trajectory.cost
                    beaten = replace(before.modes[0], is_global=False)
                    found[solved[row]] = replace(before, modes=(after, beaten), improved=True)
        share = float(gains.sum() / max(sum(run.size for _, run in own), 1e-300))
        new = gains > 0
        if share < _SMALL_GAIN:
            break
    return [replace(each, last_gain=share) for each in found]


def solve_the_rest(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    found: Sequence[Optima],
    workers: Workers,
    starts: int,
) -> list[Optima]:
    """`found` for the first scenarios, and the others from their tails, in growing batches."""
    found = list(found)
    while (done := len(found)) < len(scenarios):
        known = best_of(scenarios, found)
        batch = scenarios[done : _GROWTH * done]
        found += solve_from_known(plant, solver, batch, workers, known, starts)
        found = search_globally(plant, solver, scenarios, found, workers, searched=done)
    return found


def best_of(scenarios: Sequence[Scenario], found: Sequence[Optima]) -> list[Solved]:
    return [(s, o.modes[0].trajectory) for s, o in zip(scenarios, found, strict=False) if o.modes]


def solve_from_known(
    plant: Plant,
    solver: OCPSolver,
    scenarios: Sequence[Scenario],
    workers: Workers,
    known: Sequence[Solved],
    starts: int,
    guesses: Sequence[Trajectory] = (),
    *,
    sparing: bool = False,
) -> list[Optima]:
    """Each from the `known` tails nearest to its start, and from its own guess if there is one.

    With `sparing`, that must cost less than the runs along the tails. Where these give nothing, it
    is solved from the numbered `starts`.
    """
    pool = Pool(plant, known)
    found: list[Optima] = []
    attempt = functools.partial(_attempt, plant, solver, pool.spread, starts, sparing)
    for first in range(0, len(scenarios), _CHUNK):
        jobs: list[_Job] = [
            (each, pool.from_start(each), list(guesses[index : index + 1]), None)
            for index, each in enumerate(scenarios[first : first + _CHUNK], first)
        ]
        with part_of(len(scenarios), done=first):
            found += workers.solve(attempt, jobs, "Solving from known tails", LOST)
    return found


def _attempt(
    plant: Plant, solver: OCPSolver, spread: Array, starts: int, sparing: bool, job: _Job
) -> Optima:
    """Solve from the best runs along the tails. Gives nothing that does not beat the `best`."""
    scenario, tails, guesses, best = job
    runs = followed(plant, scenario, tails)
    count_work(_FOR_A_STEP * scenario.steps * (len(tails.x) + 10) * (len(plant.states) + 2))
    # A small violation is the tracking's, and the solver removes it.
    least = min((amount for _, amount in runs), default=0)
    allowed = max(2 * least, float(np.median([amount for _, amount in runs] or [0])))
    chosen = [best] if best else []
    for run in sorted((run for run, amount in runs if amount <= allowed), key=lambda r: r.cost):
        if chosen and run.cost > chosen[0].cost + _FAR_HIGHER * chosen[0].size:
            break
        is_new = all(paths_differ(plant, spread, run, each) for each in chosen)
        if is_new or (chosen == [best] and run.cost < chosen[0].cost - 10 * _SMALL_GAIN * run.size):
            chosen.append(run)
    if sparing and chosen:
        guesses = [each for each in guesses if each.cost < chosen[0].cost]
    nearby = [*chosen[bool(best) :][:_POLISHED], *guesses]
    optima = LOST
    if nearby:
        optima = multistart(plant, solver, scenario, (), nearby, all_modes=False, optional=True)
    if best is None and not optima.modes:
        return find_optima(plant, solver, scenario, range(starts), all_modes=False)
    if best is None:
        return optima
    wins = optima.modes and optima.modes[0].trajectory.cost < best.cost - _SMALL_GAIN * best.size
    return optima if wins else LOST


def paths_differ(plant: Plant, spread: Array, one: Trajectory, other: Trajectory) -> bool:
    """Whether the states are ever far apart, beside their `spread`."""
    steps = min(len(one.x), len(other.x))
    apart = wrapped(one.x[:steps] - other.x[:steps], periods(plant)) / spread
    return bool(np.abs(apart).max() > _OTHER_PATH)
