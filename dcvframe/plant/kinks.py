"""Kinks (abs, fmax, fmin) and roots, in forms that a solver with derivatives can take."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from .calls import call_rows
from .plant import Plant
from .rewriting import operations, rewritten
from .roots import POWERS, root_exponent
from .scales import scales
from .scenarios import draw_scenarios, random_stream
from .symbols import Expression
from .variables import Disturbance
from .variants import changed

_SIDES = {ca.OP_FABS: 1, ca.OP_FMAX: 1, ca.OP_FMIN: -1}
_PROBES = 64
_SMOOTHED = ("dynamics", "running_cost", "step_cost", "path", "terminal_cost", "terminal")
_OTHERS = ("measure", "algebraic", "soft", "stop")


class _Kink(NamedTuple):
    side: int
    slack: Expression
    branches: Expression


@functools.lru_cache(maxsize=32)
def has_corner(function: ca.Function) -> bool:
    """Whether it has a kink or a root."""
    found = []

    def note(code: int, operands: list[Expression]) -> None:
        found.append(code in (*_SIDES, ca.OP_HYPOT) or root_exponent(code, operands))

    if operations(function) & {*_SIDES, *POWERS, ca.OP_HYPOT}:
        rewritten(function, function.sx_in(), note)
    return any(found)


def moves_with_corners(plant: Plant) -> bool:
    return has_corner(plant.dynamics)


def epigraph(plant: Plant, cost: ca.Function) -> ca.Function:
    """One of the plant's costs, with a slack variable in place of each kink that makes it convex.

    The result takes the cost's arguments and then the slacks, which are of about unit size. It
    gives the cost, two rows for each slack that must be at most zero, and the slacks at which the
    cost is the true one. A minimum has those.
    """
    arguments, kinks = cost.sx_in(), list[_Kink]()

    def lift(code: int, operands: list[Expression]) -> Expression | None:
        if code not in _SIDES:
            return None
        pair = [operands[0], -operands[0]] if code == ca.OP_FABS else operands
        kinks.append(_Kink(_SIDES[code], ca.SX.sym("slack"), ca.vertcat(*pair)))
        return kinks[-1].slack

    value, lifted = rewritten(cost, arguments, lift), list[_Kink]()
    slacks = ca.vertcat(ca.SX(0, 1), *(each.slack for each in kinks))
    pushed = value  # all that a minimum wants low
    for index in reversed(range(len(kinks))):  # from the outermost
        kink, slopes = kinks[index], ca.jacobian(pushed, kinks[index].slack)
        if not ca.depends_on(slopes, slacks):
            signs = kink.side * _probed(plant, arguments, slopes)
            if not (signs < 0).any() and (signs > 0).any():
                lifted.insert(0, kink)
                pushed = ca.vertcat(pushed, kink.side * kink.branches)
                continue
        pushed = ca.vertcat(pushed, kink.branches, -kink.branches)

    own = ca.SX.sym("slacks", len(lifted))
    true, used, rows, starts = ca.SX(slacks), ca.SX(slacks), [ca.SX(0, 1)], [ca.SX(0, 1)]
    for index, kink in enumerate(kinks):
        exact, seen = (kink.side * ca.substitute(kink.branches, slacks, e) for e in (true, used))
        true[index], used[index] = (kink.side * ca.mmax(each) for each in (exact, seen))
        if any(kink is each for each in lifted):
            size, slack = _size(plant, arguments, exact[0] - exact[1]), own[len(rows) - 1]
            used[index] = kink.side * size * slack
            rows.append(seen / size - slack)
            starts.append(ca.mmax(exact) / size)
    outputs = ca.substitute(value, slacks, used), ca.vertcat(*rows), ca.vertcat(*starts)
    return ca.Function("epigraph", [*arguments, own], list(map(ca.densify, outputs)))


@functools.lru_cache(maxsize=16)
def smoothed(plant: Plant) -> Plant | None:
    """The plant with rounded kinks and roots, or None if it has none.

    One more disturbance, the last, says how far they are rounded, relative to their arguments.
    """
    width, found, rounded = ca.SX.sym("width"), {}, False
    for name in (*_SMOOTHED, *_OTHERS):
        function: ca.Function = getattr(plant, name)
        arguments = function.sx_in()
        value = function(*arguments)
        if name in _SMOOTHED and has_corner(function):
            rule = functools.partial(_round, plant, arguments, width)
            # A kink that is only compared with something, as in a check, bends nothing.
            if not ca.jacobian(own := rewritten(function, arguments, rule), width).is_zero():
                value, rounded = own, True
        place = 1 if len(arguments) == 2 else 2
        arguments[place] = ca.vertcat(arguments[place], width)
        found[name] = ca.Function(function.name(), arguments, [value])
    more = Disturbance("(rounding)", values=1e-2)
    return changed(plant, disturbances=(*plant.disturbances, more), **found) if rounded else None


def _round(
    plant: Plant,
    arguments: list[Expression],
    width: Expression,
    code: int,
    operands: list[Expression],
) -> Expression | None:
    def hyperbola(value: Expression) -> Expression:
        size = _size(plant, arguments, ca.substitute(value, width, 1e-6))
        return ca.sqrt(value**2 + (size * width) ** 2)

    first, last = operands[0], operands[-1]
    if code == ca.OP_FABS:
        return hyperbola(first)
    if code == ca.OP_HYPOT:
        return ca.hypot(hyperbola(first), last)
    if code in _SIDES:
        return (first + last + _SIDES[code] * hyperbola(first - last)) / 2
    if (exponent := root_exponent(code, operands)) is not None:
        return first * hyperbola(first) ** (exponent - 1)  # odd, so it leads back to zero
    return None


def _size(plant: Plant, arguments: list[Expression], value: Expression) -> float:
    sizes = np.abs(_probed(plant, arguments, value))
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0


def _probed(plant: Plant, arguments: list[Expression], value: Expression) -> Array:
    """At random points; the arguments are x and d, or x, u, d and maybe the next x."""
    scenarios, rng = draw_scenarios(plant, 8, "sobol", 0, "kinks"), random_stream(0, "kinks")
    x = np.resize([each.x0 for each in scenarios], (_PROBES, len(plant.states)))
    x = (x + 0.1 * scales(plant).x * rng.random(x.shape)).clip(*plant.state_bounds)
    u = rng.uniform(scales(plant).u[0], scales(plant).u[1], (_PROBES, len(plant.inputs)))
    d = np.vstack([each.d for each in scenarios])
    d = d[rng.integers(len(d), size=_PROBES)]
    points = [x, d] if len(arguments) == 2 else [x, u, d, x][: len(arguments)]
    return call_rows(ca.Function("probe", arguments, [ca.densify(value)]), *points)
