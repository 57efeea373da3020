"""The ranges by which a plant's actuators and previews may differ from its equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from .plant import Plant
from .scenarios import Errors, Scenario
from .variables import quantile

# The standard errors. Times are in steps, and a preview's error is a share of its range.
_GAIN, _LAG, _DELAY, _PREVIEW = (0.75, 1.25), 2.5, 0.5, 0.1
_PROMPT, _SLOW = 0.25, 0.3  # of the runs to learn from
_SLOWEST = 0.1  # of the horizon: the most for the standard lag


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """Each range has the shape (2, inputs), or (2, disturbances) for the previews. Times are in
    steps, and the equations have the lower ends of the `lag` and the `delay`."""

    bounds: Array
    gain: Array
    lag: Array
    delay: Array
    previews: Array

    @staticmethod
    def of(plant: Plant, *, standard: bool = False) -> "ModelErrors | None":
        """The declared ones and, where none is, the `standard` ones. None for an exact model."""

        def ranges(variables: Sequence[Any], name: str) -> Array:
            return np.array(
                [[quantile(getattr(v, name), end) for v in variables] for end in (0, 1)]
            )

        gain, lag, delay = (ranges(plant.inputs, name) for name in ("gain", "lag", "delay"))
        every = [gain, lag / plant.horizon.dt, delay, ranges(plant.disturbances, "preview_error")]
        if standard:
            slowest = min(_LAG, _SLOWEST * plant.horizon.steps)
            told = [bool(each.preview) for each in plant.disturbances]
            reach = _PREVIEW * np.ptp(ranges(plant.disturbances, "values"), axis=0) * told
            usual = np.c_[list(_GAIN)], every[1] + [[0], [slowest]], delay + np.c_[[0, _DELAY]]
            pairs = zip(every, [*usual, every[3] + [-reach, reach]], strict=True)
            every = [np.where(own[0] < own[1], own, other) for own, other in pairs]
        if not (every[3].any() or any(np.ptp(each, axis=0).any() for each in every)):
            return None
        return ModelErrors(plant.input_bounds, *every)

    def added(
        self, scenarios: Sequence[Scenario], rng: np.random.Generator, *, to_learn: bool = False
    ) -> list[Scenario]:
        """Each with errors of its own, drawn evenly from the ranges.

        A law that makes up for lag is the nearer to cycling without any. So `to_learn` from, some
        have the highest gain, and the least lag and delay. That gain is about any input, or the
        law would read it off the steady offset, and cycle where there is none. Others have the
        most lag and a gain at either end, which even draws seldom come near.
        """
        found = []
        for each in scenarios:
            gain, lag, delay = (rng.uniform(e[0], e[1]) for e in (self.gain, self.lag, self.delay))
            centre = np.clip(0, *self.bounds)
            corner = rng.random() if to_learn else 1
            if corner < _PROMPT:
                gain, lag, delay = self.gain[1], self.lag[0], self.delay[0]
                centre = rng.uniform(*self.bounds)
            elif corner < _PROMPT + _SLOW:
                is_low = rng.random(len(centre)) < 0.5
                gain, lag = np.where(is_low, self.gain[0], self.gain[1]), self.lag[1]
            low, high = self.previews
            told = rng.uniform(low, high, each.d.shape) if self.previews.any() else None
            own = Errors(centre, gain, lag, delay - self.delay[0], self.lag[0], told)
            found.append(replace(each, errors=own))
        return found


def with_declared_errors(
    plant: Plant, scenarios: Sequence[Scenario], rng: np.random.Generator
) -> list[Scenario]:
    declared = ModelErrors.of(plant)
    return declared.added(scenarios, rng) if declared else list(scenarios)


def with_share_of_errors(scenario: Scenario, share: float) -> Scenario:
    if not (own := scenario.errors) or share >= 1:
        return scenario
    less = own._replace(
        gain=1 + share * (own.gain - 1),
        lag=own.modelled_lag + share * (own.lag - own.modelled_lag),
        delay=share * own.delay,
        previews=None if own.previews is None else share * own.previews,
    )
    return replace(scenario, errors=less)
