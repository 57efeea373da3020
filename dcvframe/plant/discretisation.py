"""Choosing the steps with which a policy predicts its plant."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..base.arrays import Array
from .calls import call_rows
from .kinks import moves_with_corners
from .plant import Plant
from .running_out import with_floors
from .scales import scales
from .simulation import integrator
from .step import flow, symbols, whole_step
from .symbols import Expression

_EXPLICIT = (1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32)
_IMPLICIT = (1, 2, 4, 8, 16, 32, 64)
_MANY, _LONG = (48, 64, 96, 128, 192, 256), 20_000  # explicit ones; instructions
_MOSTLY = 0.9  # of the probes; the others may be less accurate
_ROUGH, _ROUGH_AT_A_KINK = 1e3, 10  # times as much


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Equal substeps, which are implicit if the plant is `stiff`."""

    plant: Plant
    substeps: int
    stiff: bool

    def substep(self, x: Expression, u: Expression, d: Expression) -> Expression:
        return flow(with_floors(self.plant), x, u, d, 1 / self.substeps, stiff=self.stiff)[0]

    def step(self, x: Expression, u: Expression, d: Expression) -> tuple[Expression, Expression]:
        """The state after a whole interval, and its cost."""
        flown = flow(with_floors(self.plant), x, u, d, 1.0, self.substeps, stiff=self.stiff)
        return whole_step(self.plant, x, u, d, *flown)

    def after(self, z: Array, u: Array) -> Array:
        """Each row of z, the states and then the disturbances, one interval later."""
        x, v, d = symbols(self.plant)
        moved = ca.densify(ca.vertcat(self.substep(x, v, d), d))
        function = ca.Function("substep", [ca.vertcat(x, d), v], [moved])
        for _ in range(self.substeps):
            z = call_rows(function, z, u)
        if held := self.plant.held:
            z[:, x.shape[0] - held : x.shape[0]] = call_rows(self.plant.hold, z[:, : x.shape[0]], u)
        return z


def discretised(plant: Plant, z: Array, u: Array, tolerance: float) -> Discretisation:
    """The fewest substeps that meet the tolerance from the probes (z, u), or else the best.

    Explicit ones come first, for their short code. An implicit one's Jacobian is dense, so where
    that substep is long, many explicit ones are tried too.
    """
    exact, sizes = exactly_after(plant, z, u), scales(plant).x
    # A kink is crossed rarely, but the largest error sets the filter's back-off.
    rough = _ROUGH_AT_A_KINK if plant.constrained and moves_with_corners(plant) else _ROUGH
    best, least = Discretisation(plant, 1, stiff=False), np.inf
    for substeps, stiff in () if plant.discrete else _tried(plant):
        each = Discretisation(plant, substeps, stiff)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = (np.abs(each.after(z, u) - exact)[:, : len(sizes)] / sizes).max(axis=1)
        errors = np.append(np.fmin(errors[np.isfinite(exact).all(axis=1)], 1e9), 0)
        if (error := max(np.quantile(errors, _MOSTLY), errors.max() / rough)) < least / 2:
            best, least = each, error
        if error <= tolerance:  # so many are at the edge of stability, and need some room
            return (
                replace(each, substeps=substeps * 3 // 2)
                if substeps in _MANY * (not stiff)
                else each
            )
    return best


def _tried(plant: Plant) -> Iterator[tuple[int, bool]]:
    yield from ((n, False) for n in _EXPLICIT)
    variables = symbols(plant)
    implicit = Discretisation(plant, 1, stiff=True).substep(*variables)
    if ca.Function("substep", variables, [implicit]).n_instructions() > _LONG:
        yield from ((n, False) for n in _MANY)
    yield from ((n, True) for n in _IMPLICIT)


def exactly_after(plant: Plant, z: Array, u: Array) -> Array:
    """As `Discretisation.after`, with error control; NaN where there is no value."""
    x, d = np.split(z, [len(plant.states)], axis=1)
    ends = integrator(plant).advance_each(x, u, d, np.full(len(z), plant.horizon.dt))
    return np.hstack([ends[:, :-1], d])
