"""Keeping the angles and clocks of an estimate small, so that a policy can run for ever."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Record
from ..plant.periods import wrapped
from ..tape.routines import routine
from ..tape.tracing import by_precision

_BASE = 2**23  # of a phase's two digits, whose sums are exact in single precision


@dataclass(frozen=True, eq=False)
class Cycles:
    """Each attribute has an entry for each of z.

    Attributes:
        periods: 0 where there is none.
        paces: The share of its period that a clock with a known start moves in a step; else 0.
        ends: How far from its start an entry stops, which is finite for a clock with no period.
    """

    periods: Array
    paces: Array
    ends: Array

    def blank_memory(self) -> dict[str, Array]:
        """How far each clock with a pace is into its period, as a high and a low digit."""
        return {"phases": np.zeros((np.count_nonzero(self.paces), 2))} if self.paces.any() else {}

    @routine
    def keep_small(self, memory: Record, start: Array) -> None:
        """Call it once in each step, after the prediction."""
        z = memory["estimate"]
        for i in np.flatnonzero(self.periods).tolist():
            if abs(z[i] - start[i]) > self.periods[i]:
                z[i] = start[i] + wrapped(z[i] - start[i], self.periods[i])
        for row, i in enumerate(np.flatnonzero(self.paces).tolist()):
            # In single precision, the rounding of each step would add up to a wrong frequency.
            share = _counted_on(memory["phases"][row], self._digits(i))
            z[i] = by_precision(z[i], start[i] + share * self.periods[i])
        for i in np.flatnonzero(np.isfinite(self.ends)).tolist():
            z[i] = np.clip(z[i], start[i] - self.ends[i], start[i] + self.ends[i])

    def _digits(self, entry: int) -> Array:
        return np.array(divmod(round(self.paces[entry] * _BASE**2) % _BASE**2, _BASE), float)


@routine
def _counted_on(phase: Array, step: Array) -> float:
    """Add the step's digits to the phase's. Gives the share of a period that these then make."""
    phase += step
    if phase[1] >= _BASE:
        phase[0], phase[1] = phase[0] + 1, phase[1] - _BASE
    if phase[0] >= _BASE:
        phase[0] -= _BASE
    return float((phase[0] + phase[1] / _BASE) / _BASE)
