"""Multistart: a scenario's local optima, called modes, found and told apart."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from .accuracy import make_accurate, solve_roughly
from .guesses import early_infeasibility, first_guess
from .ocp_solver import OCPSolver, Solution, SolveStatus

_SAME_INPUTS = 5e-3  # of the input range
_SAME_COST = 1e-6
_INFEASIBLE_VERDICTS = 2
_FAR_HIGHER = 0.5  # of the best cost
_NEARBY = -1


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum, the starts that led to it, and whether it is global (or ties with it)."""

    trajectory: Trajectory
    starts: frozenset[int]
    is_global: bool


@dataclass(frozen=True, eq=False)
class Optima:
    """A scenario's modes, lowest cost first; if there are none, `message` is the solver's reason.

    `dearer` counts the modes that were left out for costing far more than the best, and `failed`
    holds the starts from which the solver did not converge.
    """

    status: SolveStatus
    modes: tuple[Mode, ...] = ()
    message: str = ""
    dearer: int = 0
    failed: frozenset[int] = frozenset()


LOST = Optima(SolveStatus.FAILED, message="the solver crashed or hung")


def find_optima(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    starts: Iterable[int] = range(4),
    nearby: Sequence[Trajectory] = (),
    *,
    all_modes: bool = True,
) -> Optima:
    """Solve from each guess, and keep the distinct, accurate solutions.

    Start 0 holds the initial state. The others simulate constant inputs: 1 at their lower
    bounds, 2 at their upper bounds, and the rest at values in between. `nearby` are optima of
    similar scenarios, and count as start -1. Without `all_modes`, those that cost far more than
    the best are not made accurate, and are left out.
    """
    if reason := early_infeasibility(plant, solver, scenario, nearby):
        return Optima(SolveStatus.INFEASIBLE, message=reason)
    return multistart(plant, solver, scenario, starts, nearby, all_modes=all_modes)


def multistart(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    starts: Iterable[int],
    nearby: Sequence[Trajectory],
    *,
    all_modes: bool,
) -> Optima:
    """`find_optima`, for a scenario that has passed `early_infeasibility`."""
    guesses = itertools.chain(
        ((_NEARBY, each) for each in nearby),
        ((start, first_guess(plant, scenario, start)) for start in starts),
    )
    rough: list[tuple[Trajectory, set[int]]] = []
    unsolved, failed = [], []
    for start, guess in guesses:
        solution = solve_roughly(
            plant, solver, scenario, guess, close=start == _NEARBY, optional=bool(rough)
        )
        if solution.trajectory is not None:
            _merge(plant, rough, solution.trajectory, {start})
            continue
        unsolved.append(solution)
        failed += [start] * (solution.status is SolveStatus.FAILED)
        verdicts = sum(each.status is SolveStatus.INFEASIBLE for each in unsolved)
        if not rough and verdicts == _INFEASIBLE_VERDICTS:
            break

    accurate: list[tuple[Trajectory, set[int]]] = []
    if rough:
        unsolved = []
    left_out = 0
    for trajectory, found_by in sorted(rough, key=lambda each: each[0].cost):
        if accurate and not all_modes:
            best = accurate[0][0]
            if trajectory.cost > best.cost + _FAR_HIGHER * max(best.size, scales(plant).cost):
                left_out += 1
                continue
        solution = make_accurate(plant, solver, scenario, Solution(SolveStatus.SOLVED, trajectory))
        if solution.trajectory is None:
            unsolved.append(solution)
        else:
            _merge(plant, accurate, solution.trajectory, found_by)
    if accurate:
        return Optima(
            SolveStatus.SOLVED, _ranked(plant, accurate), dearer=left_out, failed=frozenset(failed)
        )
    reason = min(unsolved, key=lambda each: each.status is not SolveStatus.INFEASIBLE)
    return Optima(reason.status, message=reason.message)


def same_mode(plant: Plant, one: Trajectory, other: Trajectory) -> bool:
    """Whether two solutions of one scenario have the same inputs."""
    # A free end leaves a last interval of any length, in which the input may hardly matter.
    n = max(1, min(one.steps, other.steps) - (plant.horizon.kind == "free"))
    apart = np.abs(one.u[:n] - other.u[:n]) / np.ptp(plant.input_bounds, axis=0)
    return bool(apart.max() < _SAME_INPUTS)


def _merge(
    plant: Plant, found: list[tuple[Trajectory, set[int]]], new: Trajectory, starts: set[int]
) -> None:
    for known, found_by in found:
        if same_mode(plant, known, new):
            found_by |= starts
            return
    found.append((new, starts))


def _ranked(plant: Plant, found: list[tuple[Trajectory, set[int]]]) -> tuple[Mode, ...]:
    best = min(trajectory.cost for trajectory, _ in found)
    tie = best + _SAME_COST * max(abs(best), scales(plant).cost)
    modes = [Mode(each, frozenset(starts), each.cost <= tie) for each, starts in found]
    # Ties go by their inputs, so that a rank means the same branch in neighbouring scenarios.
    return tuple(sorted(modes, key=lambda m: (max(m.trajectory.cost, tie), m.trajectory.u.sum())))
