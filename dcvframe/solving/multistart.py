"""Multistart: a scenario's local optima, called modes, found and told apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario, check_scenario
from ..plant.trajectory import Trajectory
from .accuracy import make_accurate, solve_roughly
from .guesses import early_infeasibility, first_guess, nearest_to_feasible
from .ocp_solver import OCPSolver, Solution, SolveStatus
from .valleys import same_mode

_SAME_COST = 1e-6
_BETTER = 1e-5  # two solutions with the same inputs differ by less, unless one is inaccurate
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
    holds the starts from which the solver did not converge. `improved` says that the global
    search beat the first solution, and `last_gain` what share of all costs its last pass removed.
    """

    status: SolveStatus
    modes: tuple[Mode, ...] = ()
    message: str = ""
    dearer: int = 0
    failed: frozenset[int] = frozenset()
    improved: bool = False
    last_gain: float | None = None

    @property
    def multimodal(self) -> bool:
        return len(self.modes) + self.dearer > 1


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
    check_scenario(plant, scenario)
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
    final: bool = True,
    optional: bool = False,
) -> Optima:
    """`find_optima`, for a scenario that has passed `early_infeasibility`.

    Only a `final` try checks a verdict of infeasibility against simulated runs. In an `optional`
    one, every start is spare.
    """
    rough: list[tuple[Trajectory, set[int]]] = []
    unsolved, failed = list[Solution](), list[int]()

    def attempt(start: int, guess: Trajectory, *, close: bool, needed: bool = False) -> None:
        """A start is spare once another has given a solution, or a verdict of infeasibility."""
        refuted = any(each.status is SolveStatus.INFEASIBLE for each in unsolved)
        spare = optional or (bool(rough or refuted) and not needed)
        solution = solve_roughly(plant, solver, scenario, guess, close=close, optional=spare)
        if solution.trajectory is not None:
            _merge(plant, scenario, rough, solution.trajectory, {start})
        else:
            unsolved.append(solution)
            failed.extend([start] * (solution.status is SolveStatus.FAILED))

    for each in nearby:
        attempt(_NEARBY, each, close=True)
    for start in starts:
        attempt(start, first_guess(plant, scenario, start), close=False)
    feasible = False
    if final and not rough and any(each.status is SolveStatus.INFEASIBLE for each in unsolved):
        nearest, amount = nearest_to_feasible(plant, scenario, nearby)
        feasible = amount == 0
        if nearest:
            attempt(_NEARBY, nearest, close=False, needed=feasible)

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
            _merge(plant, scenario, accurate, solution.trajectory, found_by)
    if accurate:
        modes = _ranked(plant, accurate)
        return Optima(SolveStatus.SOLVED, modes, dearer=left_out, failed=frozenset(failed))
    return _without_solution(unsolved, feasible=feasible or bool(rough))


def _without_solution(unsolved: Sequence[Solution], *, feasible: bool) -> Optima:
    """Infeasible takes two such verdicts, where there were two tries, and no more failures."""
    verdicts = [each for each in unsolved if each.status is SolveStatus.INFEASIBLE]
    failures = [each for each in unsolved if each.status is not SolveStatus.INFEASIBLE]
    if not feasible and len(verdicts) >= max(min(2, len(unsolved)), len(failures), 1):
        return Optima(SolveStatus.INFEASIBLE, message=verdicts[0].message)
    reason = failures[0].message if failures else "the solver missed a feasible run"
    return Optima(SolveStatus.FAILED, message=reason)


def _merge(
    plant: Plant,
    scenario: Scenario,
    found: list[tuple[Trajectory, set[int]]],
    new: Trajectory,
    starts: set[int],
) -> None:
    for place, (known, found_by) in enumerate(found):
        if same_mode(plant, scenario, known, new):
            better = new.cost < known.cost - _BETTER * known.size
            found[place] = new if better else known, found_by | starts
            return
    found.append((new, starts))


def _ranked(plant: Plant, found: list[tuple[Trajectory, set[int]]]) -> tuple[Mode, ...]:
    best = min(trajectory.cost for trajectory, _ in found)
    tie = best + _SAME_COST * max(abs(best), scales(plant).cost)
    modes = [Mode(each, frozenset(starts), each.cost <= tie) for each, starts in found]
    # Ties go by their inputs, so that a rank means the same branch in neighbouring scenarios.
    return tuple(sorted(modes, key=lambda m: (max(m.trajectory.cost, tie), m.trajectory.u.sum())))
