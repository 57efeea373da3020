"""Recorded courses of disturbances: reading them, and keeping some out of training."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..base.registry import Registry
from .variables import Disturbance, Horizon, Profiles

_FOR_TESTS, _FOR_VALIDATION = 5, 10  # every so many profiles
_TESTS = ("test", "evaluation", "verification")


def with_profiles(disturbances: Sequence[Disturbance], horizon: Horizon) -> tuple[Disturbance, ...]:
    """Every source becomes rows as long as the horizon. Over two plain numbers are a profile."""
    found = []
    for each in disturbances:
        values = each.values
        if isinstance(values, tuple) and len(values) > 2:
            values = Profiles(values)
        if isinstance(values, Profiles):
            try:
                each = replace(each, values=Profiles(_rows(each, values, horizon)), varying=False)
            except (DCVError, OSError) as error:
                where = f" in '{values.source}'" if values.is_file else ""
                raise DCVError(f"the profiles of '{each.name}'{where}: {error}") from error
        found.append(each)
    counts = {d.name: len(d.values.source) for d in found if isinstance(d.values, Profiles)}
    if len(set(counts.values()) - {1}) > 1:
        raise DCVError(
            f"the numbers of profiles are {counts}, but a scenario takes the same one of each; "
            "give equally many, or just one."
        )
    return tuple(found)


def chosen_profile(profiles: Profiles, share: float, purpose: str) -> Array:
    """The one that `share` of those for this purpose come before."""
    numbers = np.arange(1, len(profiles.source) + 1)
    tests = numbers % min(_FOR_TESTS, len(numbers)) == 0
    validation = (numbers % _FOR_VALIDATION == 3) & (len(numbers) >= _FOR_VALIDATION)
    training = ~(tests | validation)
    own = validation if purpose == "validation" else training
    own = tests if purpose.partition(" ")[0] in _TESTS else own
    rows = np.flatnonzero(own if own.any() else training | (len(numbers) == 1))
    return np.array(profiles.source[rows[min(int(share * len(rows)), len(rows) - 1)]])


def _rows(disturbance: Disturbance, profiles: Profiles, horizon: Horizon) -> list[list[float]]:
    source, steps = profiles.source, horizon.steps
    if profiles.is_file:
        read = Registry.discover().load("reader", "table")
        source = read(profiles, disturbance.name, disturbance.unit, horizon)
    try:
        nested = all(np.ndim(each) == 1 for each in source)
        series = [np.array(each, float) for each in (source if nested else [source])]
    except (TypeError, ValueError):
        series = []
    if not series or not all(each.ndim == 1 and np.isfinite(each).all() for each in series):
        raise DCVError("give finite numbers, as one series or as one in each row, or a file.")
    if (shortest := min(map(len, series))) < steps:
        raise DCVError(
            f"a series has {shortest} values, and the horizon {steps} steps. Give one for each "
            "step, with a profile in each row; numpy.tile repeats one."
        )
    return [
        each[start : start + steps].tolist()
        for each in series
        for start in range(0, len(each) - steps + 1, steps)
    ]
