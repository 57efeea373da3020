"""How nearly a terminal equality must hold, and the end of a free horizon that such ones give."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..base.arrays import Array, points_in
from .calls import call_rows
from .step import Dynamics, Integrator

_SHARE, _AT_THE_TARGET, _PROBES = 0.01, 0.05, 16


def tolerances(
    plant: Dynamics, terminal: ca.Function, stated: Sequence[float | None], ranges: Array
) -> tuple[float, ...]:
    """Where none is stated, 1 % of the usual distance at the start, to one digit.

    For one that about holds there, it is of the distance that a quarter of the horizon makes.
    `ranges` has the usual ones of x, u and d.
    """
    points = points_in(ranges, _PROBES)
    x, u, d = np.split(points, np.cumsum([plant.dynamics.size1_in(i) for i in (0, 1)]), axis=1)
    first, moved = call_rows(terminal, x, d), np.zeros((_PROBES, len(stated)))
    integrator = Integrator(plant, np.abs(x).max(axis=0) + ~x.any(axis=0), 1.0, 1e-6)
    for _ in range(max(1, plant.horizon.steps // 4)):
        x = integrator.advance_each(x, u, d, np.full(_PROBES, plant.horizon.dt))[:, :-1]
        moved = np.fmax(moved, np.abs(call_rows(terminal, x, d) - first))
    away, reach = (np.median(np.nan_to_num(np.abs(each)), axis=0) for each in (first, moved))
    sizes = np.where(away > _AT_THE_TARGET * reach, away, reach)
    usual = [float(f"{_SHARE * (each or 1):.0e}") for each in sizes]
    return tuple(own if given is None else given for given, own in zip(stated, usual, strict=True))


def arrival(terminal: ca.Function, allowed: Sequence[float]) -> ca.Function:
    """A `stop` that holds within the ellipsoid of the equalities' tolerances."""
    x, d = terminal.sx_in()
    pairs = zip(ca.vertsplit(terminal(x, d)), allowed, strict=True)
    return ca.Function(
        "stop", [x, d], [sum((miss / most) ** 2 for miss, most in pairs if most) - 1]
    )
