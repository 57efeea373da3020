"""Mapping ranges in plant units onto -1 to 1."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

LIMIT = 1e6  # scaled values are cut off here, so that no finite measurement overflows a network


@dataclass(frozen=True, eq=False)
class Scaling:
    """Maps each column's range, `centre` ± `radius`, onto -1 to 1."""

    centre: Array
    radius: Array

    @staticmethod
    def spanning(values: Array) -> "Scaling":
        """The scaling of the finite values in each column; a constant one keeps its own size."""
        finite = np.isfinite(values)
        low = np.min(values, axis=0, where=finite, initial=np.inf)
        high = np.max(values, axis=0, where=finite, initial=-np.inf)
        centre, radius = (low + high) / 2, (high - low) / 2
        constant = radius <= 1e-9 * np.abs(centre)
        return Scaling(centre, np.where(constant, np.abs(centre) + (centre == 0), radius))

    def scale(self, values: Array) -> Array:
        reach = LIMIT * self.radius
        with np.errstate(over="ignore"):
            return np.asarray(np.clip(values - self.centre, -reach, reach) / self.radius)

    def unscale(self, scaled: Array) -> Array:
        return self.centre + self.radius * scaled
