"""fatrop, an interior-point method that exploits the stages, on the collocation program."""

import functools
from collections.abc import Mapping

import casadi as ca
import numpy as np

from dcvframe import Array, Solution, SolveStatus, call

from .collocation import Collocation
from .nlp_solver import QUIET, NLPSolver, run
from .stagewise import HUGE

_VIOLATED = 1e-6


class Fatrop(NLPSolver):
    """Two to three times as fast as IPOPT from a close guess, and less sure from a far one."""

    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        fatrop = _build(self, program, close=close)
        outputs, statistics = run(fatrop, arguments)
        if statistics["return_status"] == 0:
            return outputs["x"]
        if statistics["iter_count"] >= self.max_iterations:
            return Solution(SolveStatus.FAILED, message="fatrop used all of its iterations")
        # It has one code for all failures. Stopping early far from feasible is the telling one.
        outputs["g"] = call(fatrop.get_function("nlp_g"), outputs["x"], arguments["p"])
        excess = max(
            np.maximum(arguments[f"lb{n}"] - outputs[n], outputs[n] - arguments[f"ub{n}"]).max()
            for n in "xg"
        )
        if _VIOLATED < excess < HUGE:
            return Solution(SolveStatus.INFEASIBLE, message="fatrop cannot restore feasibility")
        return Solution(SolveStatus.FAILED, message="fatrop stopped without converging")


@functools.lru_cache(maxsize=64)
def _build(solver: Fatrop, program: Collocation, *, close: bool) -> ca.Function:
    options = {
        "print_level": 0,
        "tol": solver.tolerance,
        "tol_acceptable": solver.tolerance,  # only a converged solve counts
        "max_iter": solver.max_iterations,
        "mu_init": 1e-6 if close else 1e-1,
    }
    structure = {"structure_detection": "manual", **program.structure}
    functions = program.chain.functions(for_ipopt=False)
    settings = {**QUIET, **structure, "cache": functions, "fatrop": options}
    return ca.nlpsol("ocp", "fatrop", program.chain.problem, settings)
