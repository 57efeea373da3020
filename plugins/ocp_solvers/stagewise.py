"""A nonlinear program that is a chain of equal stages, with derivatives put together by stage.

Differentiating the whole chain takes a second for each length, and compiling it minutes. One
stage is differentiated and compiled once, and serves every length.
"""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from dcvframe import Array, Expression, call, compiled

HUGE = 1e12


class Stage:
    """`function(w, p)` gives a stage's constraint rows and its cost.

    Every output of the derived `parts` is finite: a value that is not becomes `HUGE`, which makes
    a solver step back. fatrop never returns once it has met a NaN.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.width, self.rows = function.size1_in(0), function.size1_out(0)
        w, p = function.sx_in()
        g, f = function(w, p)
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", self.rows)
        hessian, gradient = ca.hessian(weight * f + ca.dot(multipliers, g), w)
        outputs = {
            "f": [f],
            "g": [ca.densify(g)],
            "gradient": [f, ca.densify(ca.gradient(f, w))],
            "jacobian": [ca.densify(g), ca.jacobian(g, w)],
            "hessian": [ca.densify(gradient), hessian],
        }
        parts = [
            ca.Function(
                f"stage_{name}",
                [w, p, weight, multipliers] if name == "hessian" else [w, p],
                [_finite(value) for value in values],
                {"cse": True},
            )
            for name, values in outputs.items()
        ]
        self.parts = dict(zip(outputs, compiled(parts), strict=True))


class Chain:
    """`size` times `stage`, then `end`, which shares the last stage's parameters.

    The first variables of each stage and of `end` are `inherited`. They are added to the first
    rows of the stage before, which so close the gaps.
    """

    def __init__(self, stage: Stage, end: Stage, size: int, inherited: int) -> None:
        self._stage, self._end, self._size = stage, end, size
        self._x = x = ca.MX.sym("x", size * stage.width + end.width)
        self._p = p = ca.MX.sym("p", size * stage.function.size1_in(1))
        pairs = [(k, i) for k in range(size) for i in range(inherited)]
        rows = [k * stage.rows + i for k, i in pairs]
        columns = [(k + 1) * stage.width + i for k, i in pairs]
        shape = size * stage.rows + end.rows, x.shape[0]
        self._links = ca.DM(ca.Sparsity.triplet(*shape, rows, columns), 1)
        self._rows = stage.parts["g"].map(size)
        g, f = self._apply(stage.function, end.function)
        self.problem = {"x": x, "p": p, "f": ca.sum1(_column(f)), "g": _column(g) + self._links @ x}

    def is_finite(self, x: Array, p: Array) -> bool:
        """Whether every stage's rows have a value at this point."""
        return bool(np.abs(call(self._rows, x[: -self._end.width], p)).max() < HUGE)

    def functions(self, *, for_ipopt: bool) -> Mapping[str, ca.Function]:
        """What `casadi.nlpsol` would derive itself, for its `cache` option."""
        x, p, links = self._x, self._p, self._links
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", links.shape[0])

        def part(name: str, *more: Expression) -> list[tuple[Expression, Expression]]:
            return self._apply(self._stage.parts[name], self._end.parts[name], *more)

        [f], [g], (f_too, by_x), (g_too, jacobian) = map(part, ("f", "g", "gradient", "jacobian"))
        gradient, hessian = part("hessian", weight, multipliers)
        second = [_column(gradient) + links.T @ multipliers, self._diagonal(hessian)]
        outputs = {
            "nlp_f": [ca.sum1(_column(f))],
            "nlp_g": [_column(g) + links @ x],
            "nlp_grad_f": [ca.sum1(_column(f_too)), _column(by_x)][0 if for_ipopt else 1 :],
            "nlp_jac_g": [_column(g_too) + links @ x, self._diagonal(jacobian) + links],
            "nlp_hess_l": [ca.triu(second[1])] if for_ipopt else second,
        }
        # CasADi ends with this, and would print a warning for a derivative that has no value.
        outputs["nlp_grad"] = [*outputs["nlp_f"], *outputs["nlp_g"], 0 * x, 0 * p]
        counts = {"nlp_hess_l": 4, "nlp_grad": 4}
        return {
            name: ca.Function(name, [x, p, weight, multipliers][: counts.get(name, 2)], values)
            for name, values in outputs.items()
        }

    def _apply(
        self, stage: ca.Function, end: ca.Function, *more: Expression
    ) -> list[tuple[Expression, Expression]]:
        """For each output: that of all stages, side by side, and that of the end."""
        size, split = self._size, self._size * self._stage.width
        p = ca.reshape(self._p, -1, size)
        stages, last = [ca.reshape(self._x[:split], -1, size), p], [self._x[split:], p[:, -1]]
        if more:
            weight, multipliers = more
            split = size * self._stage.rows
            stages += [ca.repmat(weight, 1, size), ca.reshape(multipliers[:split], -1, size)]
            last += [weight, multipliers[split:, :]]
        return list(zip(stage.map(size).call(stages), end.call(last), strict=True))

    def _diagonal(self, blocks: tuple[Expression, Expression]) -> Expression:
        """Blocks side by side have their nonzeros in the order of the block-diagonal matrix."""
        stages, end = blocks
        one = ca.DM(stages.sparsity())[:, : self._stage.width].sparsity()
        pattern = ca.diagcat(*[one] * self._size)
        return ca.diagcat(ca.sparsity_cast(stages, pattern), end)


def _column(parts: tuple[Expression, Expression]) -> Expression:
    return ca.vertcat(ca.vec(parts[0]), parts[1])


def _finite(value: Expression) -> Expression:
    entries = [
        each if each.is_constant() else ca.if_else(ca.fabs(each) < HUGE, each, HUGE)
        for each in value.nonzeros()
    ]
    return ca.SX(value.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))
