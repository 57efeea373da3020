"""IPOPT, through CasADi, on the collocation program."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import casadi as ca
from pydantic import Field, PositiveInt

from dcvframe import Indices, OCPSolver, Plant, Scenario, Solution, SolveStatus, Trajectory

from .collocation import Collocation
from .time_grid import TimeGrid, solve_on_sampling_instants

# Programs are built in sizes of the horizon plus or minus multiples of this,
# so that a few serve every length.
_SIZE_STEP = 32


@dataclass(frozen=True, kw_only=True)
class Ipopt(OCPSolver):
    """See `conf/ocp_solver/ipopt.yaml` for the settings."""

    degree: Annotated[int, Field(ge=1, le=9)]
    tolerance: Annotated[float, Field(gt=0, lt=1)]
    max_iterations: PositiveInt

    def solve(
        self, plant: Plant, scenario: Scenario, guess: Trajectory, substeps: Indices
    ) -> Solution:
        solve = functools.partial(self._solve_on_grid, plant, scenario)
        return solve_on_sampling_instants(plant, scenario, guess, substeps, solve)

    def _solve_on_grid(
        self, plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Trajectory
    ) -> Solution:
        n, steps = grid.elements, plant.horizon.steps
        size = steps + _SIZE_STEP * math.ceil((n - steps) / _SIZE_STEP)
        program, ipopt = _build(self, plant, size, split=n > len(grid.fixed))
        arguments = program.arguments(scenario, grid, guess)
        w = ipopt(**arguments)["x"].full().ravel()
        verdict = ipopt.stats()["return_status"]
        if verdict == "Solve_Succeeded":
            trajectory = program.trajectory(scenario, grid, w, arguments["p"])
            return Solution(SolveStatus.SOLVED, trajectory)
        infeasible = verdict == "Infeasible_Problem_Detected"
        return Solution(SolveStatus.INFEASIBLE if infeasible else SolveStatus.FAILED, None, verdict)


@functools.lru_cache(maxsize=32)
def _build(
    solver: Ipopt, plant: Plant, size: int, *, split: bool
) -> tuple[Collocation, ca.Function]:
    program = Collocation(plant, size, solver.degree, split=split)
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "inputs_check": False,
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "tol": solver.tolerance,
            "max_iter": solver.max_iterations,
            "acceptable_iter": 0,  # only a converged solve counts
            "mu_strategy": "adaptive",
            "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is large
            "mumps_pivot_order": 0,  # minimum degree suits a banded system
        },
    }
    return program, ca.nlpsol("ocp", "ipopt", program.problem, options)
