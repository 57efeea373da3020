"""A scenario from values that are given by name."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import DCVError, unknown
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, nominal_scenario, random_stream, stretch
from ..plant.variables import Profiles, quantile
from ..plant.vectors import meant


def named_scenario(
    plant: Plant,
    x0: Any,
    disturbances: Any,
    steps: int | None,
    seed: int | None,
    errors: Any = None,
) -> Scenario:
    """The nominal scenario with these changes. Only a `seed` adds noise to the `errors`."""
    for name, value, least in (("steps", steps, 1), ("seed", seed, 0)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise DCVError(f"{name}={value!r} is not valid: give a whole number from {least} up.")
    starts = _by_place("state", x0, plant.states[: plant.declared], most_axes=0)
    courses = _by_place("disturbance", disturbances, plant.disturbances, most_axes=1)
    lengths = {plant.disturbances[place].name: len(c) for place, c in courses.items() if c.ndim}
    added = _by_place("measurement", errors, plant.measurements, most_axes=1)
    lengths |= {plant.measurements[place].name: len(c) for place, c in added.items() if c.ndim}
    steps = _steps(plant, steps, lengths)

    nominal = nominal_scenario(plant)
    for place, each in enumerate(plant.disturbances):
        if isinstance(each.values, Profiles):
            nominal.d[:, place] = each.values.source[0]
    for place, parameter in enumerate(plant.parameters, -len(plant.parameters)):
        nominal.d[:, place] = parameter.value
    scenario = stretch(plant, nominal, 0, steps)
    scenario.x0[list(starts)] = list(starts.values())
    for place, course in courses.items():
        scenario.d[:, place] = course
    for place, course in added.items():
        scenario.noise[:, place] = course
    if seed is not None:
        rng, sensors = random_stream(seed, "simulation"), plant.measurements
        bias = [quantile(each.bias, rng.random()) for each in sensors]
        scenario.noise[:] = rng.normal(bias, [each.noise for each in sensors], scenario.noise.shape)
    return scenario


def _by_place(what: str, given: Any, variables: Sequence[Any], most_axes: int) -> dict[int, Array]:
    """Each named variable's number or course. A vector's last axis runs over its entries."""
    names = [each.name for each in variables]
    found: dict[int, Array] = {}
    if given is not None and not hasattr(given, "items"):
        raise DCVError(f"Give the {what}s as a mapping from their names: {', '.join(names)}.")
    for name, value in () if given is None else given.items():
        entries = meant(name, names)
        if entries[0] not in names:
            raise DCVError(unknown(what, str(name), names))
        try:
            values = np.array(value, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if entries == [name] or not values.ndim:
            values = np.stack([values] * len(entries), axis=-1)
        fits = values.shape[-1] == len(entries) and values.ndim - 1 <= most_axes
        if not (fits and values.size and np.isfinite(values).all()):
            wanted = "a finite number" if entries == [name] else f"{len(entries)} finite numbers"
            course = ", or a list with that for each step" * most_axes
            raise DCVError(f"The {what} '{name}' takes {wanted}{course}.")
        found |= dict(zip(map(names.index, entries), values.T, strict=True))
    return found


def _steps(plant: Plant, steps: int | None, lengths: dict[str, int]) -> int:
    horizon = plant.horizon
    if horizon.kind == "fixed" and steps not in (None, horizon.steps):
        raise DCVError(f"The plant's horizon is fixed at {horizon.steps} steps; leave out `steps`.")
    if steps is None:
        steps = max(lengths.values()) if lengths and horizon.kind != "fixed" else horizon.steps
    limits.check("The number of steps", steps, limits.SCENARIO_STEPS, "simulate fewer")
    for name, length in lengths.items():
        if length != steps:
            raise DCVError(
                f"The course of '{name}' has {length} values, but the run has {steps} steps. "
                "Give one for each step, or a single number."
            )
    return steps
