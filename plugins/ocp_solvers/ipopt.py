"""IPOPT on the collocation program."""

import functools
from collections.abc import Mapping

import casadi as ca

from dcvframe import Array, Solution, SolveStatus

from .collocation import Collocation
from .nlp_solver import QUIET, NLPSolver, run


class Ipopt(NLPSolver):
    """The most robust of the solvers, and the only one whose verdict of infeasibility is firm."""

    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        outputs, statistics = run(_build(self, program), arguments)
        verdict = statistics["return_status"]
        if verdict == "Solve_Succeeded":
            return outputs["x"]
        infeasible = verdict == "Infeasible_Problem_Detected"
        return Solution(SolveStatus.INFEASIBLE if infeasible else SolveStatus.FAILED, None, verdict)


@functools.lru_cache(maxsize=64)
def _build(solver: Ipopt, program: Collocation) -> ca.Function:
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": solver.tolerance,
        "max_iter": solver.max_iterations,
        "acceptable_iter": 0,  # only a converged solve counts
        "mu_strategy": "adaptive",
        "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is large
        "mumps_pivot_order": 0,  # minimum degree suits a banded system
    }
    settings = {**QUIET, "cache": program.chain.functions(for_ipopt=True), "ipopt": options}
    return ca.nlpsol("ocp", "ipopt", program.chain.problem, settings)
