"""Actuators that differ from the model's: by their gain, a lag and a dead time."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Record
from ..plant.plant import Plant
from ..tape.routines import routine

LONGEST_DELAY = 48  # steps


class Actuators(NamedTuple):
    """All of a plant's, alike. Times are in steps, and need not be whole.

    The plant gets their mean output over each interval.

    Attributes:
        centre: The inputs that the `gain` leaves as they are.
    """

    centre: Array | float = 0.0
    gain: float = 1.0
    lag: float = 0.0
    delay: float = 0.0

    def memory(self, plant: Plant) -> dict[str, Array]:
        """Before a run they rest at the inputs' `initial` values, or else at the first ones."""
        kept = math.exp(-1 / self.lag) if self.lag else 0.0
        rest = np.array([np.nan if each.initial is None else each.initial for each in plant.inputs])
        return {
            "is_flawed": np.array(float(self[1:] != EXACT[1:])),
            "flaws": np.array([self.gain, kept, self.lag * (1 - kept), *divmod(self.delay, 1)]),
            "centre": self.centre + np.zeros(len(rest)),
            "lagged": rest,
            "asked": np.zeros((LONGEST_DELAY + 2, len(rest))),
        }


EXACT = Actuators()


@routine
def acting(memory: Record, asked: Array, step: int) -> Array:
    """What the plant gets."""
    if not memory["is_flawed"]:
        return asked
    gain, kept, share, whole, part = memory["flaws"]
    past, lagged = memory["asked"], memory["lagged"]
    if step == 0:
        lagged[:] = np.where(np.isnan(lagged), asked, lagged)
        past[:] = lagged
    past[step % len(past)], back = asked, step + len(past) - int(whole)
    late = (1 - part) * past[back % len(past)] + part * past[(back - 1) % len(past)]
    mean = late + share * (lagged - late)
    lagged[:] = late + kept * (lagged - late)
    found: Array = memory["centre"] + gain * (mean - memory["centre"])
    return found
