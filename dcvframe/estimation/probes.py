"""Where a plant operates, as a few of its optimal samples."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..data.recording import Samples
from ..plant.calls import call_rows
from ..plant.discretisation import Discretisation, discretised
from ..plant.plant import Plant
from ..signals.estimator import build_estimator
from ..signals.window import Window

_COUNT = 1000
_ACCURATE, _ACCURATE_FOR_LIMITS = 1e-5, 1e-6


@dataclass(frozen=True, eq=False)
class Probes:
    """By rows: z, the states and then the disturbances, and the optimal inputs there.

    Attributes:
        steady: The row of a typical end of a run.
        steps: What predicts the plant accurately from them.
    """

    z: Array
    u: Array
    steady: int
    steps: Discretisation

    @staticmethod
    def of(plant: Plant, window: Window, samples: Samples) -> "Probes":
        """Mostly from the first steps of the runs, where the plant moves."""
        by_step = np.argsort(samples.step, kind="stable")
        places = np.linspace(0, 1, min(_COUNT, len(samples))) ** 2 * (len(samples) - 1)
        few = samples[by_step[places.round().astype(int)]]
        z = call_rows(build_estimator(plant, window), few.windows)
        late = z[-max(1, len(z) // 10) :]
        apart = np.abs(late - np.median(late, axis=0)) / np.ptp(z, axis=0).clip(min=1e-300)
        steady = len(z) - len(late) + int(apart.sum(axis=1).argmin())
        tolerance = _ACCURATE_FOR_LIMITS if plant.constrained else _ACCURATE
        return Probes(z, few.u, steady, discretised(plant, z, few.u, tolerance))
