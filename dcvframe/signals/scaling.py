"""Mapping ranges in plant units onto -1 to 1."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..plant.periods import wrapped

LIMIT = 1e6  # scaled values are cut off here, so that no finite measurement overflows a network


@dataclass(frozen=True, eq=False)
class Scaling:
    """Maps each column's range, `centre` ± `radius`, onto -1 to 1.

    A column with a `period` above 0 is first brought to within half of that from its centre.
    """

    centre: Array
    radius: Array
    period: Array | None = None

    @staticmethod
    def spanning(values: Array, period: Array | None = None) -> "Scaling":
        """The scaling of the finite values in each column; a constant one keeps its own size."""
        finite = np.isfinite(values)
        low = np.min(values, axis=0, where=finite, initial=np.inf)
        high = np.max(values, axis=0, where=finite, initial=-np.inf)
        centre, radius = (low + high) / 2, (high - low) / 2
        constant = radius <= 1e-9 * np.abs(centre)
        radius = np.where(constant, np.abs(centre) + (centre == 0), radius)
        if period is None or not period.any():
            return Scaling(centre, radius)
        for column in np.flatnonzero(period):
            # Centred on the mean direction, so that the seam is where the samples are fewest.
            turn = period[column] / (2 * np.pi)
            centre[column] = turn * np.angle(np.nanmean(np.exp(1j * values[:, column] / turn)))
            radius[column] = period[column] / 2
        return Scaling(centre, radius, period)

    def scale(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = np.clip((values - self.centre) / self.radius, -LIMIT, LIMIT)
        return scaled if self.period is None else wrapped(scaled, self.period / self.radius)

    def unscale(self, scaled: Array) -> Array:
        return self.centre + self.radius * scaled
