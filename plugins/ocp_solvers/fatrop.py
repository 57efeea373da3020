"""fatrop, an interior-point method that exploits the stages, on the collocation program."""

import contextlib
import functools
import io
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dcvframe import Array, Solution, SolveStatus, call

from .collocation import Collocation
from .nlp_solver import QUIET, NLPSolver, run
from .stagewise import HUGE

_VIOLATED = 1e-6
_HESSIANS_PER_ITERATION = 2


class Fatrop(NLPSolver):
    """Two to three times as fast as IPOPT from a close guess, and less sure from a far one."""

    def optimize(
        self, program: Collocation, arguments: Mapping[str, Array], *, close: bool
    ) -> Array | Solution:
        fatrop, budget = _build(self, program, close=close)
        budget.left = _HESSIANS_PER_ITERATION * self.max_iterations
        with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(RuntimeError):
            outputs, statistics = run(fatrop, arguments)
        if budget.left < 0:
            _build.cache_clear()  # it was stopped midway
            return Solution(SolveStatus.FAILED, message="fatrop used all of its iterations")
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


class _Budget(ca.Callback):  # type: ignore[misc]
    """Passes a number through, and fails once it has done so `left` times.

    fatrop's own limit does not hold in its restoration phase, where it can go round for ever.
    """

    def __init__(self) -> None:
        super().__init__()
        self.left = 0
        self.construct("budget", {})

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self.left -= 1
        if self.left < 0:
            raise RuntimeError("out of iterations")
        results[0][:] = arguments[0]
        return 0


@functools.lru_cache(maxsize=64)
def _build(solver: Fatrop, program: Collocation, *, close: bool) -> tuple[ca.Function, _Budget]:
    options = {
        "print_level": 0,
        "tol": solver.tolerance,
        "tol_acceptable": solver.tolerance,  # only a converged solve counts
        "max_iter": solver.max_iterations,
        "mu_init": 1e-6 if close else 1e-1,
    }
    structure = {"structure_detection": "manual", **program.structure}
    functions, budget = dict(program.chain.functions(for_ipopt=False)), _Budget()
    hessian = functions["nlp_hess_l"]
    x, p, weight, multipliers = symbols = hessian.mx_in()
    counted = hessian(x, p, budget(weight), multipliers)
    functions["nlp_hess_l"] = ca.Function("nlp_hess_l", symbols, counted)
    settings = {**QUIET, **structure, "cache": functions, "fatrop": options}
    return ca.nlpsol("ocp", "fatrop", program.chain.problem, settings), budget
