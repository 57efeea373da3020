"""Keeping the angles and clocks of an estimate small, so that a policy can run for ever."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..plant.periods import wrapped
from ..tape.routines import routine
from ..tape.tracing import by_precision


@dataclass(frozen=True, eq=False)
class Cycles:
    """Each attribute has an entry for each of z.

    Attributes:
        periods: 0 where there is none.
        ticks: A periodic clock is always a whole number of these from its start; else 0.
        ends: How far from its start an entry stops, which is finite for a clock with no period.
    """

    periods: Array
    ticks: Array
    ends: Array

    @routine
    def keep_small(self, z: Array, start: Array) -> None:
        for i in np.flatnonzero(self.periods).tolist():
            if abs(z[i] - start[i]) > self.periods[i]:
                z[i] = start[i] + wrapped(z[i] - start[i], self.periods[i])
        for i in np.flatnonzero(self.ticks).tolist():
            # In single precision, the rounding of each step would add up to a wrong frequency.
            counted = start[i] + np.round((z[i] - start[i]) / self.ticks[i]) * self.ticks[i]
            z[i] = by_precision(z[i], counted)
        for i in np.flatnonzero(np.isfinite(self.ends)).tolist():
            z[i] = np.clip(z[i], start[i] - self.ends[i], start[i] + self.ends[i])
