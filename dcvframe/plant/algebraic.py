"""Algebraic states of index 1, solved within the equations by a fixed number of iterations.

The result is an ordinary expression, so solvers, the estimator and the C need not know of them.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..base.errors import DCVError
from .symbols import Expression
from .variables import Algebraic

_BISECTIONS, _AFTER_BISECTING, _ITERATIONS = 16, 2, 12
_SHARES = (1, 1 / 4, 1 / 32)  # of a Newton step, of which the best is taken
_TO_A_BOUND = 0.9
_GRAIN = 2.0**-70
# The last correction, relative to the value and to the guess. What it leaves is about its square,
# and single precision cannot show less.
_CONVERGED = 3e-5


def solution(algebraics: Sequence[Algebraic], z: Expression, residuals: Expression) -> Expression:
    """z in terms of the other symbols; NaN where the iterations do not converge."""
    pattern = ca.jacobian_sparsity(residuals, z)
    if ca.sprank(pattern) < len(algebraics):
        unused = [a.name for i, a in enumerate(algebraics) if i not in pattern.get_col()]
        raise DCVError(
            f"the residuals do not determine {unused or [a.name for a in algebraics]}, so the "
            "model is not of index 1. Differentiate the equation that holds only states, or "
            "remove the variable."
        )
    count, rows, columns, row_ends, column_ends, *_ = pattern.btf()
    blocks = [
        (rows[row_ends[k] : row_ends[k + 1]], columns[column_ends[k] : column_ends[k + 1]])
        for k in range(count)
    ]
    found, solved = ca.SX(z), set[int]()
    while blocks:  # each as soon as all that it reads is known
        for own_rows, own in blocks:
            if set(ca.jacobian_sparsity(residuals[own_rows], z).get_col()) <= {*own, *solved}:
                break
        equations = ca.substitute(residuals[own_rows], z, found)
        found[own] = _root(equations, z[own], [algebraics[each] for each in own])
        solved.update(own)
        blocks.remove((own_rows, own))
    return found


def _root(equations: Expression, z: Expression, own: Sequence[Algebraic]) -> Expression:
    slopes = ca.jacobian(equations, z)
    correction = _solved(slopes, equations)
    if not ca.depends_on(slopes, z):
        return -ca.substitute(correction, z, ca.DM.zeros(len(own)))

    def at(expression: Expression, point: Expression) -> Expression:
        return ca.substitute(expression, z, point)

    (low, high), guess = np.transpose([each.bounds for each in own]), list(map(_guess, own))
    point, iterations = ca.SX(guess), _ITERATIONS
    if len(own) == 1 and np.isfinite([low, high]).all():
        rising, iterations = ca.sign(at(slopes, point)), _AFTER_BISECTING
        point = ca.SX((low + high) / 2)
        for length in (high - low) / 2.0 ** np.arange(2, _BISECTIONS + 2):
            point -= length * rising * ca.sign(at(equations, point))
        low, high = low - np.inf, high + np.inf  # a solver's iterates may leave the bounds
    for _ in range(iterations):
        step, best, least = at(correction, point), point, np.inf
        for share in _SHARES if iterations == _ITERATIONS else _SHARES[:1]:
            tried = _within(point - share * step, point, low, high)
            size = ca.sumsqr(at(equations, tried))
            best = ca.if_else(size < least, tried, best)
            least = ca.if_else(size < least, size, least)
        point = best
    # Rounding has no derivative. Two more steps then give the root's own, up to the third.
    point = ca.floor(point / _GRAIN) * _GRAIN
    for _ in range(2):
        point -= (step := at(correction, point))
    sizes = ca.fabs(point) + np.where(np.equal(guess, 0), 1e-3, 1e-3 * np.abs(guess))
    converged = ca.logic_all(ca.fabs(step) <= _CONVERGED * sizes)
    return point + ca.acosh(converged)  # 0 or NaN; a NaN as a constant would count as a mistake


def _guess(variable: Algebraic) -> float:
    if variable.guess is not None:
        return variable.guess
    low, high = variable.bounds
    return (low + high) / 2 if high - low < np.inf else min(max(1.0, low + 1), high - 1)


def _within(tried: Expression, point: Expression, *bounds: Sequence[float]) -> Expression:
    """An entry that would cross a bound goes only most of the way there."""
    entries = ca.vertsplit(tried)
    for side, limits in zip((-1, 1), bounds, strict=True):
        for row in np.flatnonzero(np.isfinite(limits)).tolist():
            near = point[row] + _TO_A_BOUND * (limits[row] - point[row])
            entries[row] = ca.if_else(side * (entries[row] - limits[row]) > 0, near, entries[row])
    return ca.vertcat(*entries)


def _solved(matrix: Expression, vector: Expression) -> Expression:
    """By Gaussian elimination. CasADi's own takes roots, and fails for rows of unlike size."""
    rows = ca.vertsplit(ca.densify(ca.horzcat(matrix, vector)))
    for k in range(len(rows)):
        for i in (i for i in range(k + 1, len(rows)) if not rows[i][k].is_zero()):
            swap = rows[i][k] ** 2 > rows[k][k] ** 2
            upper, lower = rows[k], rows[i]
            rows[k], rows[i] = ca.if_else(swap, lower, upper), ca.if_else(swap, upper, lower)
        rows[k] = rows[k] / rows[k][k]
        rows = [row if i == k else row - row[k] * rows[k] for i, row in enumerate(rows)]
    return ca.vertcat(*(row[-1] for row in rows))
