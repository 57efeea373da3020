"""What a fit can estimate, and the plant with the values that it found."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import DCVError, unknown
from ..plant.plant import Plant
from ..plant.scenarios import changing
from ..plant.variables import is_uncertain, quantile
from ..plant.variants import changed, with_inputs, with_ranges, with_sensors
from ..plant.vectors import meant

_WIDE = 1.0  # in steps


class Unknown(NamedTuple):
    """It is first sought within `usual`, and stays within `bounds`."""

    name: str
    unit: str
    usual: tuple[float, float]
    bounds: tuple[float, float]


def declared_values(plant: Plant) -> dict[str, float]:
    """Of the constants, and of each input's lag and its delay in steps."""
    found = {each.name: quantile(each.values, 0.5) for each in plant.disturbances}
    found |= {each.name: each.value for each in plant.parameters}
    for each in plant.inputs:
        found |= {f"{each.name} {n}": quantile(getattr(each, n), 0.5) for n in ("lag", "delay")}
    return found


def unknowns(plant: Plant, names: Sequence[str] | None) -> list[Unknown]:
    """By default, the uncertain constants that no sensor reads. "lag" is that of every input."""
    constants = list(itertools.compress(plant.disturbances, ~changing(plant)))
    dt, steps, known = plant.horizon.dt, plant.horizon.steps, {}
    for each in constants:
        low, high = quantile(each.values, 0), quantile(each.values, 1)
        low, high = (low, high) if low < high else np.add(low, [-0.5, 0.5] * np.abs([low or 1]))
        bounds = 0 if low >= 0 else -np.inf, 0 if high <= 0 else np.inf
        known[each.name] = Unknown(each.name, each.unit, (low, high), bounds)
    longest = min(steps / 3, limits.WINDOW)
    for name in (each.name for each in plant.inputs):
        if not plant._written.discrete:
            lag = Unknown(f"{name} lag", plant.horizon.unit, (0, longest * dt / 3), (0, np.inf))
            known[lag.name] = lag
        known[f"{name} delay"] = Unknown(f"{name} delay", "steps", (0, longest), (0, limits.WINDOW))
    if names is None:
        read = [each.name for each in plant.measurements]
        return [known[d.name] for d in constants if is_uncertain(d.values) and d.name not in read]
    found = []
    for name in [names] if isinstance(names, str) else names:
        own = meant(name, known)
        if name in ("lag", "delay") and name not in known:
            own = [f"{each.name} {name}" for each in plant.inputs]
        if not set(own) <= known.keys():
            raise DCVError(
                f"{unknown('constant', name, [*known, 'lag', 'delay'])} Declare a constant of the "
                'equations as in Disturbance("UA", values=(4, 8)).'
            )
        found += own
    return [known[name] for name in dict.fromkeys(found)]


def fitted_plant(
    plant: Plant,
    values: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    noise: Mapping[str, float],
) -> Plant:
    """A constant gets its range. So does a lag or a delay, if that is wide enough to design for;
    otherwise it gets the simplest value within it."""
    inputs = list(plant.inputs)
    for place, each in enumerate(inputs):
        if (name := f"{each.name} lag") in values:
            low, high = ranges[name]
            is_wide = _WIDE < (high - low) / plant.horizon.dt < limits.UNMODELLED_DELAY
            each = replace(each, lag=(low, high) if is_wide else values[name] * (low > 0))
        if (name := f"{each.name} delay") in values:
            whole = round(values[name])
            is_whole = ranges[name][0] <= whole <= ranges[name][1] or plant._written.discrete
            low, high = math.floor(ranges[name][0]), ranges[name][1]
            is_wide = high - ranges[name][0] > _WIDE and high - low < limits.UNMODELLED_DELAY
            each = replace(
                each, delay=(low, high) if is_wide else whole if is_whole else values[name]
            )
        inputs[place] = each
    settable = {each.name: each for each in plant.parameters}
    drawn = {each.name: ranges[each.name] for each in plant.disturbances if each.name in ranges}
    for name in drawn.keys() & settable.keys():  # it can still be set over its whole range
        ends = [*drawn[name], *settable[name].within]
        drawn[name] = min(ends), max(ends)
    found = with_sensors(with_ranges(with_inputs(plant, inputs), drawn), None, noise)
    parameters = (replace(p, value=values.get(p.name, p.value)) for p in found.parameters)
    return changed(found, parameters=tuple(parameters))
