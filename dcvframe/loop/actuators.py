"""Actuators that differ from the model's: by their gain, a lag and a dead time.

The plant gets their mean output over each interval.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Record
from ..base.limits import UNMODELLED_DELAY
from ..plant.plant import Plant
from ..plant.scenarios import Errors
from ..tape.routines import routine


def flaws(plant: Plant, errors: Sequence[Errors | None]) -> Array:
    """For each run, what `acting` needs of each input. All is zero for an exact model."""
    given = np.zeros((5, len(errors), len(plant.inputs)))
    for run, each in enumerate(errors):
        for row, value in enumerate(each[:5] if each else ()):
            given[row, run] = value
    centre, gain, lag, delay, modelled = given
    kept = np.exp(-1 / lag.clip(1e-3))
    # A lag in series with a lead of the modelled one leaves the whole time constant.
    share = (lag - modelled) * (1 - kept)
    return np.stack([gain, centre, kept * (lag > 0), share, *np.divmod(delay, 1)], axis=2)


def blank_memory(plant: Plant) -> dict[str, Array]:
    """Before a run they rest at the inputs' `initial` values, or else at the first ones."""
    rest = np.array([np.nan if each.initial is None else each.initial for each in plant.inputs])
    return {"lagged": rest, "asked": np.zeros((len(rest), UNMODELLED_DELAY + 2))}


@routine
def acting(memory: Record, asked: Array, step: int) -> Array:
    """What the plant gets."""
    found, past, lagged = asked.copy(), memory["asked"], memory["lagged"]
    for i in range(len(asked) * (memory["flaws"][0, 0] != 0)):
        gain, centre, kept, share, whole, part = memory["flaws"][i]
        length, back = past.shape[1], step + past.shape[1] - int(whole)
        if step == 0:
            lagged[i] = asked[i] if np.isnan(lagged[i]) else lagged[i]
            past[i] = lagged[i]
        past[i, step % length] = asked[i]
        late = (1 - part) * past[i, back % length] + part * past[i, (back - 1) % length]
        found[i] = centre + gain * (late + share * (lagged[i] - late) - centre)
        lagged[i] = late + kept * (lagged[i] - late)
    return found
