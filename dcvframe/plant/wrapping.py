"""Finding the sensors whose readings wrap, as a compass's do, however that is written."""

import functools

import casadi as ca
import numpy as np

from ..base.arrays import Array
from .calls import call_rows
from .plant import Plant
from .rewriting import operations
from .scenarios import draw_scenarios, random_stream
from .switches import has_switch

_LINES, _POINTS, _BISECTIONS, _JUMPS = 6, 257, 44, 4
_SPANS = (1, 8, 64, 512)  # of a line, in the states' sizes
_ALIKE = 1e-5


@functools.lru_cache(maxsize=16)
def wraps(plant: Plant) -> Array:
    """Each measurement's period, declared or found; 0 where it does not wrap.

    One that wraps jumps against its slope, always by the same amount, and keeps that slope.
    """
    found = np.array([each.period or 0 for each in plant.measurements], float)
    x, d = plant.measure.sx_in()
    z, way = ca.vertcat(x, d), ca.SX.sym("way", x.shape[0] + d.shape[0])
    for row, value in enumerate(ca.vertsplit(plant.measure(x, d)) if _jumps(plant.measure) else ()):
        sensor = ca.Function("sensor", [z, way], [ca.vertcat(value, ca.jtimes(value, z, way))])
        if not found[row] and _jumps(ca.Function("value", [z], [value])):
            sizes = np.concatenate([_along(sensor, *each) for each in _lines(plant)])
            if len(sizes) and np.ptp(sizes) <= _ALIKE * sizes[0]:
                found[row] = float(f"{np.median(sizes):.10g}")
    return found


def _jumps(function: ca.Function) -> bool:
    return has_switch(function) or ca.OP_ATAN2 in operations(function)


def _lines(plant: Plant) -> list[tuple[Array, Array]]:
    """Points, and directions as long as the lines through them."""
    drawn = draw_scenarios(plant, _LINES, "random", 0, "wraps")
    points = np.array([np.append(each.x0, each.d[0]) for each in drawn])
    sizes, rng = np.abs(points).max(axis=0), random_stream(0, "wraps")
    sizes += sizes == 0
    return [
        (each, span * sizes * rng.normal(size=len(sizes))) for each in points for span in _SPANS
    ]


@np.errstate(invalid="ignore")
def _along(sensor: ca.Function, point: Array, way: Array) -> Array:
    """The sizes of a few jumps on that line; NaN for one that is no wrap."""

    def at(places: Array) -> Array:
        return call_rows(sensor, point + np.outer(places, way), np.tile(way, (len(places), 1))).T

    def unexplained(low: Array, high: Array) -> Array:
        (before, slope), (after, later) = at(low), at(high)
        return np.asarray(np.nan_to_num(after - before - (slope + later) / 2 * (high - low)))

    grid = np.linspace(-1, 1, _POINTS)
    worst = np.argsort(-np.abs(unexplained(grid[:-1], grid[1:])))[:_JUMPS]
    low, high = grid[worst], grid[worst + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_left = np.abs(unexplained(low, middle)) > np.abs(unexplained(middle, high))
        low, high = np.where(is_left, low, middle), np.where(is_left, middle, high)
    (before, slope), (after, later) = at(low), at(high)
    jumps = after - before
    is_real = np.abs(jumps) > 1e-6 * np.nanmax(np.abs(at(grid)[0]), initial=0) + 1e3 * np.abs(
        slope * (high - low)
    )
    is_wrap = (jumps * slope < 0) & (np.abs(later - slope) <= _ALIKE * np.abs(slope))
    return np.where(is_wrap[is_real], np.abs(jumps[is_real]), np.nan)
