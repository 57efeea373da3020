"""What IPOPT and fatrop share: both solve the collocation program, through CasADi."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field, PositiveInt

from dcvframe import Array, Guess, OCPSolver, Plant, Scenario, Solution, SolveStatus, count_work

from .collocation import Collocation
from .degree import sufficient_degree
from .time_grid import TimeGrid, program_size, solve_on_sampling_instants

_IMPATIENCE = 4
_FOR_AN_ENTRY = 2.5e-7  # seconds in an iteration, for each nonzero of the Jacobian
QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    **{f"calc_{name}": False for name in ("f", "g", "lam_x", "lam_p")},
    "inputs_check": False,
}


@dataclass(frozen=True, kw_only=True)
class NLPSolver(OCPSolver):
    """An interior-point method on Radau collocation."""

    degree: Annotated[int, Field(ge=1, le=9), "Points in an interval; two, if they prove enough"]
    tolerance: Annotated[float, Field(gt=0, lt=1), "On the scaled optimality conditions"]
    max_iterations: Annotated[PositiveInt, "For one solve"]

    def solve(self, plant: Plant, scenario: Scenario, guess: Guess) -> Solution:
        hasty = replace(self, max_iterations=max(1, self.max_iterations // _IMPATIENCE))
        solver = hasty if guess.optional else self
        solve = functools.partial(solver._solve_on_grid, plant, scenario)
        return solve_on_sampling_instants(plant, scenario, guess, solve)

    @abstractmethod
    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        """The optimal variables, or a solution that says why there are none."""

    def _solve_on_grid(
        self, plant: Plant, scenario: Scenario, grid: TimeGrid, guess: Guess
    ) -> Solution:
        size, split = program_size(plant, grid.elements), grid.elements > len(grid.fixed)
        program = _program(plant, size, sufficient_degree(plant, self.degree), split=split)
        arguments = program.arguments(scenario, grid, guess.trajectory)
        if not program.chain.is_finite(arguments["x0"], arguments["p"]):
            return Solution(SolveStatus.FAILED, message="the equations have no value at the guess")
        w = self.optimize(program, arguments, close=guess.close)
        if isinstance(w, Solution):
            return w
        return Solution(SolveStatus.SOLVED, program.trajectory(scenario, grid, w, arguments["p"]))


_program = functools.lru_cache(maxsize=64)(Collocation)


def run(
    function: ca.Function, arguments: Mapping[str, Array]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The outputs' nonzeros and the statistics. An ordinary call takes 2 ms to convert them."""
    buffer, evaluate = function.buffer()
    inputs = {name: np.ascontiguousarray(each, dtype=float) for name, each in arguments.items()}
    outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
    for name, array in inputs.items():
        buffer.set_arg(function.index_in(name), array.data)
    for index, array in enumerate(outputs.values()):
        buffer.set_res(index, array.data)
    evaluate()
    statistics, entries = buffer.stats(), function.get_function("nlp_jac_g").nnz_out(1)
    count_work(_FOR_AN_ENTRY * entries * (2 + statistics["iter_count"]))
    return outputs, statistics
