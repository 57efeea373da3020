"""Look-up tables as plain arithmetic, which a policy can store and C can hold."""

import functools
import re
import struct
from itertools import pairwise

import casadi as ca
import numpy as np

from ..base.arrays import Array
from .rewriting import operations, rewritten
from .symbols import Expression

_MOST_POINTS = 2500  # a larger table stays a call
_DEGREES = {"LinearInterpolant": (1,), "BSplineInterpolant": (3, 1, 5)}
_SAME = 1e-8  # of the table's largest value
_CHECKED = 64  # points


def with_tables_written_out(function: ca.Function) -> ca.Function:
    """Beyond its grid a table goes on in a straight line, where CasADi's spline drops to zero."""
    if ca.OP_CALL not in operations(function):
        return function

    def written_out(called: ca.Function, point: Expression) -> Expression | None:
        is_table = called.class_name() in _DEGREES
        plain = _plain(called.serialize({"debug": True})) if is_table else None
        return plain(point) if plain else None

    arguments = function.sx_in()
    result = rewritten(function, arguments, calls=written_out)
    return ca.Function(function.name(), arguments, [result])


@functools.lru_cache(maxsize=64)
def _plain(serialized: str) -> ca.Function | None:
    """The spline through the table's points, if one gives the table's values in between too."""
    table, grids = ca.Function.deserialize(serialized), _grids(serialized)
    shape = [len(each) for each in grids]
    if table.nnz_in() != len(grids) or np.prod(shape) > _MOST_POINTS:
        return None
    points = np.reshape(np.meshgrid(*grids, indexing="ij"), (len(grids), -1))
    values = table(points).full().reshape(-1, *shape)
    rng, x = np.random.default_rng(0), ca.SX.sym("x", len(grids))
    between = np.array([rng.uniform(each[0], each[-1], _CHECKED) for each in grids])
    for degree in (each for each in _DEGREES[table.class_name()] if each < min(shape)):
        weights, terms = values, ca.SX(1)
        for axis, grid in enumerate(grids):
            own, to_weights = _basis(x[axis], grid, degree)
            weights = np.moveaxis(np.tensordot(to_weights, weights, (1, axis + 1)), 0, axis + 1)
            terms = ca.kron(terms, own)
        weights = np.where(np.abs(weights) > 1e-14 * np.abs(values).max(), weights, 0)
        matrix = ca.sparsify(ca.DM(weights.reshape(len(values), -1)))
        plain = ca.Function("table", [x], [ca.densify(matrix @ terms)])
        if np.abs((plain(between) - table(between)).full()).max() <= _SAME * np.abs(values).max():
            return plain
    return None


def _basis(x: Expression, grid: Array, degree: int) -> tuple[Expression, Array]:
    """Functions of x, and the matrix from the values on the grid to their weights."""
    if degree == 1:  # a line, and a kink at each inner point
        terms = ca.vertcat(1, x - grid[0], *(ca.fmax(x - knot, 0) for knot in grid[1:-1]))
        slopes = np.diff(np.eye(len(grid)), axis=0) / np.diff(grid)[:, None]
        return terms, np.vstack([np.eye(len(grid))[0], np.diff(slopes, axis=0, prepend=0)])

    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    spline = make_interp_spline(grid, np.eye(len(grid)), degree)
    knots, free = spline.t, ca.SX.sym("x")
    # Cox and de Boor's recursion, from the indicator of each cell.
    above = [free >= k if grid[0] < k < grid[-1] else ca.SX(float(k == grid[0])) for k in knots]
    splines = [left - right for left, right in pairwise(above)]
    for order in range(1, degree + 1):
        spans = zip(splines, knots, knots[order:], strict=False)
        shares = [(each, (free - a) / (b - a) if b > a else 0) for each, a, b in spans]
        splines = [a * rising + b * (1 - falling) for (a, rising), (b, falling) in pairwise(shares)]
    inside = ca.vertcat(*splines)
    edge = ca.if_else(x < grid[0], grid[0], ca.if_else(x > grid[-1], grid[-1], x))
    slopes = ca.Function("basis", [free], [inside, ca.jacobian(inside, free)])
    first, last = (ca.sparsify(slopes(end)[1]) for end in (grid[0], grid[-1]))
    beyond = (x - edge) * ca.if_else(x < grid[0], first, last)
    return slopes(edge)[0] + beyond, spline.c


def _grids(serialized: str) -> list[Array]:
    """CasADi shows a table's grid only in its serialised form, as two letters for each byte."""
    digits = np.frombuffer(serialized.encode(), np.uint8) - ord("a")
    data = (digits[::2] + 16 * digits[1::2]).tobytes()

    def field(name: bytes, kind: str) -> list[float]:
        found = re.search(b"Interpolant::" + name + b"VJ(.{8})", data, re.DOTALL)
        count = int.from_bytes(found[1], "little") if found else 0
        return list(struct.unpack_from("<" + f"x{kind}" * count, data, found.end() if found else 0))

    points = np.array(field(b"grid", "d"))
    return [points[int(start) : int(end)] for start, end in pairwise(field(b"offset", "q"))]
