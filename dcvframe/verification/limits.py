"""A plant's hard constraints, each with its unit and its scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Mask
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory, limit_rows, limit_units


@dataclass(frozen=True, eq=False)
class Limits:
    """By the rows of `limit_rows`, several of which may have one name.

    Attributes:
        units: That of the variable, for a plain limit on one; otherwise empty.
        scales: Each one's range along the optima, or its mean distance from zero if that is more.
            One that is always active has what 1 % more of the states and inputs makes of it.
        physical: False for a limit on moves, which the policy keeps by construction.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    scales: Array
    physical: Mask

    @staticmethod
    def of(plant: Plant, optima: Sequence[tuple[Scenario, Trajectory]]) -> "Limits":
        rows = limit_rows(plant)

        def along(factor: float) -> Array:
            parts = ((factor * r.x, factor * r.u, s.d[: r.steps]) for s, r in optima)
            found = [call_rows(rows.function, x[:-1], u, d, x[1:]) for x, u, d in parts]
            every: Array = np.vstack(found or [np.ones(len(rows.names))])
            return np.where(np.isfinite(every), every, 0)

        values = along(1)
        sizes = np.ptp(values, axis=0), np.abs([values, along(1.01) - values]).mean(axis=1)
        scales = np.vstack(sizes).max(axis=0)
        places = np.arange(len(scales))
        moves = (places >= rows.running - plant.move_limits) & (places < rows.running)
        return Limits(rows.names, limit_units(plant), np.where(scales > 0, scales, 1), ~moves)

    def depth(self, highest: Array) -> float:
        """The most that a limit is passed by, in its scale; below zero, the least margin."""
        return float((highest / self.scales).max(where=self.physical, initial=-np.inf))

    def worst(self, highest: Array) -> int:
        """The row of that limit."""
        return int(np.where(self.physical, highest / self.scales, -np.inf).argmax())
