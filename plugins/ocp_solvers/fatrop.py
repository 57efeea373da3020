"""fatrop, an interior-point method that exploits the stages, on the collocation program."""

import functools
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dcvframe import Array, Solution, SolveStatus, call

from .collocation import Collocation
from .nlp_solver import QUIET, NLPSolver, run
from .stagewise import HUGE

_VIOLATED = 1e-6
_TRIALS_PER_ITERATION = 6


class Fatrop(NLPSolver):
    """Two to three times as fast as IPOPT from a close guess, and less sure from a far one."""

    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        build = _builder(self, program, close=close)
        fatrop, budget = build()
        budget.left = _TRIALS_PER_ITERATION * self.max_iterations
        outputs, statistics = run(fatrop, arguments)
        if budget.left < 0:
            build.cache_clear()  # an infinity may stay in its memory
        elif statistics["return_status"] == 0:
            return outputs["x"]
        if budget.left < 0 or statistics["iter_count"] >= self.max_iterations:
            return Solution(SolveStatus.FAILED, message="fatrop used all of its iterations")
        # It has one code for all failures. Stopping early far from feasible is the telling one.
        outputs["g"] = call(fatrop.get_function("nlp_g"), outputs["x"], arguments["p"])
        violation = max(
            np.maximum(arguments[f"lb{n}"] - outputs[n], outputs[n] - arguments[f"ub{n}"]).max()
            for n in "xg"
        )
        if _VIOLATED < violation < HUGE:
            return Solution(SolveStatus.INFEASIBLE, message="fatrop cannot restore feasibility")
        return Solution(SolveStatus.FAILED, message="fatrop stopped without converging")


class _Budget(ca.Callback):  # type: ignore[misc]
    """Gives 0 for `left` calls and then infinity, which is added to the constraints.

    fatrop's own limit does not hold in its restoration phase, where it can go round for ever. It
    ignores exceptions and hangs on a NaN in a derivative, but a failed line search ends it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.left = 0
        self.construct("budget", {})

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self.left -= 1
        results[0].cast("d")[0] = 0.0 if self.left >= 0 else np.inf
        return 0


@functools.lru_cache(maxsize=64)
def _builder(
    solver: Fatrop, program: Collocation, *, close: bool
) -> "functools._lru_cache_wrapper[tuple[ca.Function, _Budget]]":
    """Each has a cache of its own, so that one can be built again and the others kept."""
    return functools.cache(functools.partial(_build, solver, program, close=close))


def _build(solver: Fatrop, program: Collocation, *, close: bool) -> tuple[ca.Function, _Budget]:
    options = {
        "print_level": 0,
        "tol": solver.tolerance,
        "tol_acceptable": solver.tolerance,  # only a converged solve counts
        "max_iter": solver.max_iterations,
        "mu_init": solver.tolerance / 10 if close else 1e-1,  # where the barrier would end
        "linsol_it_ref": not close,  # near the optimum, the next iteration corrects an inexact step
    }
    structure = {"structure_detection": "manual", **program.structure}
    functions, budget = dict(program.chain.functions(for_ipopt=False)), _Budget()
    x, p = functions["nlp_g"].mx_in()
    functions["nlp_g"] = ca.Function("nlp_g", [x, p], [functions["nlp_g"](x, p) + budget(x[0])])
    settings = {**QUIET, **structure, "cache": functions, "fatrop": options}
    return ca.nlpsol("ocp", "fatrop", program.chain.problem, settings), budget
