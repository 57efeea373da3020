"""Multistart: a scenario's local optima, called modes, found and told apart."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..problem.plant import Plant
from ..problem.scales import scales
from ..problem.scenarios import Scenario, random_stream
from ..problem.simulation import simulate
from ..problem.trajectory import Trajectory
from .accuracy import make_accurate, solve_roughly
from .ocp import OCPSolver, Solution, SolveStatus

_SAME_INPUTS = 5e-3  # of the input range
_SAME_COST = 1e-6
_INFEASIBLE_VERDICTS = 2


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum, the starts that led to it, and whether it is global (or ties with it)."""

    trajectory: Trajectory
    starts: frozenset[int]
    is_global: bool


@dataclass(frozen=True, eq=False)
class Optima:
    """A scenario's modes, cheapest first; if there are none, `message` is the solver's reason."""

    status: SolveStatus
    modes: tuple[Mode, ...] = ()
    message: str = ""


def find_optima(
    plant: Plant, solver: OCPSolver, scenario: Scenario, starts: Iterable[int] = range(4)
) -> Optima:
    """Solve from each of the numbered `starts`, and keep the distinct, accurate solutions.

    Start 0 holds the initial state. The others simulate constant inputs: 1 at their lower
    bounds, 2 at their upper bounds, and the rest at values in between.
    """
    rough: list[tuple[Trajectory, set[int]]] = []
    unsolved = []
    for start in starts:
        solution = solve_roughly(plant, solver, scenario, _guess(plant, scenario, start))
        if solution.trajectory is not None:
            _merge(plant, rough, solution.trajectory, {start})
            continue
        unsolved.append(solution)
        verdicts = sum(each.status is SolveStatus.INFEASIBLE for each in unsolved)
        if not rough and verdicts == _INFEASIBLE_VERDICTS:
            break

    accurate: list[tuple[Trajectory, set[int]]] = []
    if rough:
        unsolved = []
    for trajectory, found_by in rough:
        solution = make_accurate(plant, solver, scenario, Solution(SolveStatus.SOLVED, trajectory))
        if solution.trajectory is None:
            unsolved.append(solution)
        else:
            _merge(plant, accurate, solution.trajectory, found_by)
    if accurate:
        return Optima(SolveStatus.SOLVED, _ranked(plant, accurate))
    reason = min(unsolved, key=lambda each: each.status is not SolveStatus.INFEASIBLE)
    return Optima(reason.status, message=reason.message)


def _guess(plant: Plant, scenario: Scenario, start: int) -> Trajectory:
    low, high = plant.input_bounds
    # Start 0 is off centre, since the centre of a symmetric problem can be a saddle point.
    share = {0: 0.48, 1: 0.0, 2: 1.0}.get(start, random_stream(0, "start", start).random(len(low)))
    u = low + share * (high - low)
    if start > 0:
        run, _ = simulate(plant, scenario, lambda step, x: u, tolerance=1e-6)
        if run.steps:
            limit = 100 * scales(plant).x  # an unstable plant's run is of no use beyond this
            x = np.clip(np.clip(run.x, -limit, limit), *plant.state_bounds)
            return Trajectory(run.t, x, run.u, run.costs)
    duration = scenario.steps * plant.horizon.dt
    return Trajectory(np.array([0, duration]), np.tile(scenario.x0, (2, 1)), u[None], np.zeros(1))


def _merge(
    plant: Plant, found: list[tuple[Trajectory, set[int]]], new: Trajectory, starts: set[int]
) -> None:
    span = np.ptp(plant.input_bounds, axis=0)
    # A free end leaves a last interval of any length, in which the input may hardly matter.
    unreliable = int(plant.horizon.kind == "free")
    for known, found_by in found:
        n = max(1, min(known.steps, new.steps) - unreliable)
        if np.max(np.abs(known.u[:n] - new.u[:n]) / span) < _SAME_INPUTS:
            found_by |= starts
            return
    found.append((new, starts))


def _ranked(plant: Plant, found: list[tuple[Trajectory, set[int]]]) -> tuple[Mode, ...]:
    best = min(trajectory.cost for trajectory, _ in found)
    tie = best + _SAME_COST * max(abs(best), scales(plant).cost)
    modes = [Mode(each, frozenset(starts), each.cost <= tie) for each, starts in found]
    # Ties go by their inputs, so that a rank means the same branch in neighbouring scenarios.
    return tuple(sorted(modes, key=lambda m: (max(m.trajectory.cost, tie), m.trajectory.u.sum())))
