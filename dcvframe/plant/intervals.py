"""A whole sampling interval as one expression, for a plant that is not one flow within it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, points_in
from ..base.errors import DCVError
from .calls import call_rows
from .symbols import Expression

_PANELS = (1, 2, 3, 4, 6, 8, 12, 16)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_OF_STATES, _OF_COSTS, _MOSTLY = 1e-7, 1e-4, 0.9  # the errors that this share of the probes meet
_PROBES, _STEPS = 32, 4


class Piece(NamedTuple):
    """A stretch of time, with the `rates` of the states that flow and of the `cost`."""

    length: float
    rates: Expression
    cost: Expression


def across(
    pieces: Sequence[Piece], x: Expression, others: Expression, ranges: Array, why: str
) -> tuple[Expression, Expression]:
    """x after the pieces, and their cost. The `others` rest; `ranges` has both's usual ones."""
    points = points_in(ranges, _PROBES)
    n, both = x.shape[0], ca.vertcat(x, others)

    def function(panels: int) -> ca.Function:
        return ca.Function("interval", [both], [ca.vertcat(*_flown(pieces, x, others, panels))])

    fine, starts = function(2 * _PANELS[-1]), [points]
    for _ in range(_STEPS - 1):
        starts.append(np.hstack([call_rows(fine, starts[-1])[:, :n], points[:, n:]]))
    exact = call_rows(fine, points := np.vstack(starts))
    valid = np.isfinite(exact).all(axis=1)
    for panels in _PANELS * bool(valid.any()):
        sizes = np.median(np.abs(exact[valid]), axis=0) * np.append([_OF_STATES] * n, _OF_COSTS)
        with np.errstate(invalid="ignore"):
            errors = np.abs(call_rows(function(panels), points[valid]) - exact[valid])
        if (errors <= sizes + 1e-14).all(axis=1).mean() >= _MOSTLY:
            return _flown(pieces, x, others, panels)
    raise DCVError(
        f"{why}, so each interval takes fixed steps, and the equations are too stiff for those. "
        "Shorten dt, or declare the fastest states as Algebraic."
    )


def _flown(
    pieces: Sequence[Piece], x: Expression, others: Expression, panels: int
) -> tuple[Expression, Expression]:
    """The cost is by Gauss's rule in each panel."""
    now, total = x, ca.SX(0)
    shares = np.diff([-1, *_NODES, 1]) / 2
    for length, rates, cost in pieces:
        moves = [_move(x, others, rates, each * length / panels) for each in shares]
        price = ca.Function("cost", [x, others], [cost])
        for _, (move, weight) in itertools.product(
            range(panels), zip(moves, [*_WEIGHTS / 2, 0], strict=True)
        ):
            now = move(now, others)
            total += weight * length / panels * price(now, others)
    return ca.densify(now), ca.densify(total)


def _move(x: Expression, others: Expression, rates: Expression, length: float) -> ca.Function:
    """Exact if the rates are linear in x, and else one step of the classic Runge-Kutta method."""
    if (slopes := ca.jacobian(rates, x)).is_constant():
        from scipy.linalg import expm  # slow to import, and a running policy has no use for it

        n, block = x.shape[0], np.zeros((2 * x.shape[0],) * 2)
        block[:n] = np.hstack([ca.DM(slopes).full(), np.eye(n)])
        change = ca.sparsify(ca.DM(expm(length * block)[:n, n:]), 1e-15 * length) @ rates
    else:
        f = ca.Function("rates", [x, others], [rates])
        k2 = f(x + length / 2 * rates, others)
        k3 = f(x + length / 2 * k2, others)
        change = length / 6 * (rates + 2 * k2 + 2 * k3 + f(x + length * k3, others))
    return ca.Function("move", [x, others], [x + change])
