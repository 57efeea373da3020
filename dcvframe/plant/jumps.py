"""Rates that jump where the state crosses a surface, as those of dry friction do.

A state may stick to such a surface, which no integrator can follow. So each jump becomes a ramp,
which the state crosses in a small share of an interval. Solvers and estimators get a wider one.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, points_in
from .calls import call_rows
from .rewriting import operations, rewritten
from .symbols import Expression

_WIDE = 1 / 16  # of an interval
_SHARPER = 127.97  # times; nothing else has this factor, so it marks a ramp
_JUMPS = {ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE}
_PROBES, _PROJECTIONS = 32, 8


class _Site(NamedTuple):
    """An operation that switches where its `argument` is zero, by its place among all."""

    place: int
    code: int
    argument: Expression


_Side = Callable[[Expression], tuple[Expression, Expression]]  # gives the sign and the size


def with_ramps(rates: ca.Function, z: Expression, ranges: Array, dt: float) -> ca.Function:
    """`rates` takes x, u, d, the time and z; `ranges` has the usual ones of all but z.

    z is given in terms of the others. A surface that only the time or an input crosses stays.
    """
    if not operations(rates) & _JUMPS:
        return rates
    own, sides = rates.sx_in(), dict[int, _Side]()
    x, others = own[0], ca.vertcat(*own[:-1])
    spread = np.where(ranges[0] < ranges[1], 0, 1e-3 * (np.abs(ranges[0]) + (ranges[0] == 0)))
    points = points_in(ranges + np.outer([0, 1], spread), _PROBES)

    def probed(value: Expression, at: Array = points) -> Array:
        plain = ca.densify(ca.substitute(value, own[-1], z))
        return call_rows(ca.Function("probe", [others], [plain]), at)

    motion = ca.substitute(rates(*own), own[-1], z)
    moving = x[[row for row, each in enumerate(ca.vertsplit(motion)) if not each.is_constant()], :]
    for sites in _surfaces(rates, probed):
        argument = ca.substitute(sites[0].argument, own[-1], z)
        if not ca.depends_on(argument, moving):
            continue
        speed = ca.jtimes(argument, x, motion)
        speeds = np.abs(probed(ca.vertcat(speed, dt / 2 * ca.jtimes(speed, x, motion))))
        width = _WIDE * dt * float(np.median(np.nan_to_num(speeds, posinf=0), axis=0).max())
        is_sign = any(each.code in (ca.OP_SIGN, ca.OP_COPYSIGN) for each in sites)
        if width and (is_sign or _jumps(rates, sites, x, argument, probed, points)):
            sides |= dict.fromkeys((each.place for each in sites), _ramp(width))
    return ca.Function(rates.name(), own, [_replaced(rates, sides)]) if sides else rates


def widened(rates: ca.Function) -> ca.Function | None:
    """With the ramps that solvers take; None if it has none, or has those."""
    found = []

    def wide(code: int, operands: list[Expression]) -> Expression | None:
        for factor, other in itertools.permutations(operands) if code == ca.OP_MUL else ():
            if factor.is_constant() and abs(float(factor)) == _SHARPER:
                found.append(other)
                return np.sign(float(factor)) * other
        return None

    if ca.OP_TANH not in operations(rates):
        return None
    value = rewritten(rates, rates.sx_in(), wide)
    return ca.Function(rates.name(), rates.sx_in(), [value]) if found else None


def _ramp(width: float) -> _Side:
    def side(argument: Expression) -> tuple[Expression, Expression]:
        scaled = _SHARPER * (argument / width)
        sign = ca.tanh(scaled)
        # Above zero, so that a root of it has a slope.
        return sign, ca.sqrt(argument**2 + (width / 128) ** 2 * (1 - sign**2))

    return side


def _surfaces(rates: ca.Function, probed: Callable[[Expression], Array]) -> list[list[_Site]]:
    """The sites of each jump, with those of any absolute value that has its kink there."""
    sites, places = [], itertools.count()

    def note(code: int, operands: list[Expression]) -> None:
        place = next(places)
        if code in (*_JUMPS, ca.OP_FABS):
            sites.append(_Site(place, code, _argument(code, operands)))

    rewritten(rates, rates.sx_in(), note)
    sizes = np.abs(probed(ca.vertcat(*(each.argument for each in sites)))).T
    found: dict[int, list[_Site]] = {}
    for row, each in enumerate(sites):
        first = next((r for r in found if np.allclose(sizes[r], sizes[row], 1e-12, 0)), row)
        found.setdefault(first, []).append(each)
    return [own for own in found.values() if any(each.code in _JUMPS for each in own)]


def _argument(code: int, operands: list[Expression]) -> Expression:
    """Above zero where a comparison holds."""
    return operands[1] - operands[0] if code in (ca.OP_LT, ca.OP_LE) else operands[-1]


def _jumps(
    rates: ca.Function,
    sites: Sequence[_Site],
    x: Expression,
    argument: Expression,
    probed: Callable[..., Array],
    points: Array,
) -> bool:
    """Whether the rates differ on the two sides, each of which has a value on the other side."""
    normal, on = ca.gradient(argument, x), points.copy()
    for _ in range(_PROJECTIONS):
        on[:, : x.shape[0]] -= probed(normal * argument / ca.sumsqr(normal), on)
    first = sites[0].argument

    def forced(sign: int, at: Array) -> Array:
        def side(own: Expression) -> tuple[Expression, Expression]:
            return sign * float(np.sign(probed(own * first).sum()) or 1), ca.fabs(own)

        return probed(_replaced(rates, dict.fromkeys((e.place for e in sites), side)), at)

    around = np.vstack([on, points, 2 * on - points])
    above, below = forced(1, around), forced(-1, around)
    if (np.isfinite(above) != np.isfinite(below)).any():
        return False
    gaps = np.nan_to_num(np.abs(above - below)[: len(on)])
    return bool((np.median(gaps, axis=0) > 1e-6 * np.abs(np.nan_to_num(above)).mean(axis=0)).any())


def _replaced(rates: ca.Function, sides: Mapping[int, _Side]) -> Expression:
    """The logic that follows a comparison becomes arithmetic on shares."""
    places, shares = itertools.count(), dict[int, Expression]()

    def rule(code: int, operands: list[Expression]) -> Expression | None:
        first, last = operands[0], operands[-1]
        if side := sides.get(next(places)):
            sign, size = map(ca.SX, side(_argument(code, operands)))
            if code not in (ca.OP_LT, ca.OP_LE):
                signed = ca.fabs(first) * sign
                return {ca.OP_SIGN: sign, ca.OP_FABS: size, ca.OP_COPYSIGN: signed}[code]
            share = (1 + sign) / 2
        elif code == ca.OP_IF_ELSE_ZERO and first.element_hash() in shares:
            return first * last
        elif code in _LOGIC and any(each.element_hash() in shares for each in operands):
            share = _LOGIC[code](first, last)
        else:
            return None
        shares[share.element_hash()] = share
        return share

    return rewritten(rates, rates.sx_in(), rule)


_LOGIC: dict[int, Callable[[Expression, Expression], Expression]] = {
    ca.OP_NOT: lambda a, _: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
}
