"""Copies of a plant with one thing changed."""

import copy
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError, unknown
from . import checks
from .arrival import arrival
from .extension import Extension
from .jumps import widened
from .periods import clocks
from .plant import Plant, fingerprint_of
from .scales import scales
from .variables import (
    Distribution,
    Disturbance,
    Drift,
    Input,
    Measurement,
    Process,
    Profiles,
    Steps,
    is_uncertain,
    move_range,
    quantile,
)
from .vectors import meant

_Value = TypeVar("_Value")
_DURING = "dynamics", "running_cost", "step_cost", "algebraic"


def with_sensors(plant: Plant, names: Sequence[str] | None, noise: Mapping[str, float]) -> Plant:
    """Keeps the measurements in `names` (None for all), with other `noise`."""
    known = {measurement.name: measurement for measurement in plant.measurements}
    kept = list(known) if names is None else [n for each in names for n in meant(each, known)]
    noise, told = _by_entry(noise, known), [each.name for each in plant.parameters]
    _check_names(plant, "measurement", kept, known)
    _check_names(plant, "measurement", noise, kept)
    kept = [name for name in kept if name not in told] + told
    noise = {name: each for name, each in noise.items() if name not in told}
    sensors = tuple(replace(known[name], noise=noise.get(name, known[name].noise)) for name in kept)
    checks.check_measurements(sensors)
    x, d = plant.measure.sx_in()
    rows = plant.measure(x, d)[[list(known).index(name) for name in kept]]
    return changed(plant, measurements=sensors, measure=ca.Function("measure", [x, d], [rows]))


def with_ranges(plant: Plant, ranges: Mapping[str, Distribution]) -> Plant:
    """Draws the named initial states and disturbances from other ranges."""
    names = [each.name for group in (plant.states, plant.disturbances) for each in group]
    del names[plant.declared : len(plant.states)]
    ranges = _by_entry(ranges, names)
    _check_names(plant, "state or disturbance", ranges, names)
    states = tuple(replace(s, initial=ranges.get(s.name, s.initial)) for s in plant.states)
    others = tuple(
        _within(d, ranges[d.name]) if d.name in ranges else d for d in plant.disturbances
    )
    checks.check_variables(states, plant.inputs, others)
    drawn = {each.name: (quantile(each.values, 0), quantile(each.values, 1)) for each in others}
    parameters = tuple(
        replace(each, value=float(np.clip(each.value, *drawn[each.name])), within=drawn[each.name])
        for each in plant.parameters
    )
    return changed(plant, states=states, disturbances=others, parameters=parameters)


def _within(disturbance: Disturbance, values: Distribution) -> Disturbance:
    old = disturbance.values
    if isinstance(old, Profiles):
        raise DCVError(f"ranges: '{disturbance.name}' follows profiles; give it others instead.")
    new = replace(old, values=values) if isinstance(old, Process) else values
    return replace(disturbance, values=new)


def with_narrow_arrival(plant: Plant, share: float) -> Plant:
    """Where terminal equalities end a run, with that share of their tolerances."""
    if not plant.arrives:
        return plant
    narrow = [share * each for each in plant.terminal_tolerances]
    return changed(plant, stop=arrival(plant.terminal, narrow))


def with_rates(plant: Plant, rates: Mapping[str, float]) -> Plant:
    """As if the named inputs had been declared with these rates, where they are lower."""
    rates = _by_entry(rates, [each.name for each in plant.inputs])
    _check_names(plant, "input", rates, [each.name for each in plant.inputs])
    inputs = list(plant.inputs)
    for place, each in enumerate(inputs):
        if each.name in rates:
            (down, up), most = move_range(each), rates[each.name]
            if most < max(-down, up):
                down, up = max(down, -most), min(up, most)
                inputs[place] = replace(each, rate=up if up == -down else (down, up))
    return with_inputs(plant, inputs)


def with_inputs(plant: Plant, inputs: Sequence[Input]) -> Plant:
    """As if its inputs had been declared with these moves, lags and delays."""
    if tuple(inputs) == plant.inputs:  # as those of a stored plant are, which cannot be extended
        return plant
    checks.check_variables(plant.states, inputs, plant.disturbances)
    states = plant.states[: plant.declared]
    extension = Extension(plant._written, states, inputs, plant.disturbances, plant.horizon)
    found = extension.attributes()
    if plant.arrives:
        found["stop"] = arrival(found["terminal"], plant.terminal_tolerances)
    return changed(plant, inputs=tuple(inputs), **found)


def with_known_state(plant: Plant) -> Plant:
    """The problem that a controller solves when it takes an estimate for the truth.

    The states and disturbances are read exactly, and are expected to stay as they are. A `varying`
    disturbance that no sensor sees is expected at its nominal value. One with a preview or with
    profiles keeps its course, which the DCV learns to expect.
    """
    x, d = plant.measure.sx_in()
    sensed, others, rows = plant.measure(x, d), [], list(range(len(plant.states)))
    for column, each in enumerate(plant.disturbances):
        values = each.values
        if isinstance(values, Drift | Steps) and not each.preview:
            values = values.values
        if not (seen := ca.depends_on(sensed, d[column])) and each.varying:
            values = quantile(values, 0.5)
        others.append(replace(each, values=values, varying=each.varying and seen))
        rows += [len(plant.states) + column] * (seen or is_uncertain(values))
    variables: list[Any] = [*plant.states, *others]
    return changed(
        plant,
        disturbances=tuple(others),
        measurements=tuple(Measurement(variables[r].name, unit=variables[r].unit) for r in rows),
        measure=ca.Function("measure", [x, d], [ca.vertcat(x, d)[rows]]),
    )


def with_back_off(plant: Plant, amounts: Mapping[int, float]) -> Plant:
    """Limits moved inwards, by their places among the path, lower, upper and terminal ones."""
    n_path, n_x = len(plant.path_names), len(plant.states)
    every = np.zeros(n_path + 2 * n_x + len(plant.terminal_names))
    every[list(amounts)] = list(amounts.values())
    path, bounds, terminal = np.split(every, [n_path, n_path + 2 * n_x])
    bounds, room = bounds.reshape(2, n_x), np.diff(plant.state_bounds, axis=0)[0] / 4
    moved = plant.state_bounds + [[1], [-1]] * np.minimum(bounds, room)
    states = (replace(s, bounds=pair) for s, pair in zip(plant.states, moved.T, strict=True))

    def raised(function: ca.Function, amounts: Array) -> ca.Function:
        if not amounts.any():
            return function
        own = function.sx_in()
        return ca.Function(function.name(), own, [function(*own) + amounts])

    limits = {"path": raised(plant.path, path), "terminal": raised(plant.terminal, terminal)}
    return changed(plant, states=tuple(states), **limits)


def with_held_input(plant: Plant, place: int, values: tuple[float, float]) -> Plant:
    """That input is a last, measured disturbance. What is left of it only costs if it differs."""
    (x, u, d), own, held = plant.dynamics.sx_in(), plant.inputs[place], ca.SX.sym("held")
    acting, more, x_next = ca.SX(u), ca.vertcat(d, held), ca.SX.sym("x_next", x.shape[0])
    acting[place], free = held, len(plant.path_names) - plant.move_limits
    apart = ((u[place] - held) / np.ptp(own.bounds)) ** 2 / plant.horizon.steps
    path = plant.path(x, acting, d, x_next)[:free, :], plant.path(x, u, d, x_next)[free:, :]
    every = [x, u, more]
    written = {
        **{n: (every, getattr(plant, n)(x, acting, d)) for n in _DURING},
        **{n: ([x, more], getattr(plant, n)(x, d)) for n in ("terminal_cost", "terminal", "stop")},
        "measure": ([x, more], ca.vertcat(plant.measure(x, d), held)),
        "path": ([*every, x_next], ca.vertcat(*path)),
        "soft": ([*every, x_next], plant.soft(x, acting, d, x_next)),
    }
    weight = scales(plant).cost / (1 if plant.discrete else plant.horizon.dt)
    written["running_cost"] = every, written["running_cost"][1] + weight * apart
    functions = {
        name: ca.Function(getattr(plant, name).name(), arguments, [ca.densify(value)])
        for name, (arguments, value) in written.items()
    }
    name = f"{own.name} (held)"
    return changed(
        plant,
        disturbances=(*plant.disturbances, Disturbance(name, values=values, measured=True)),
        measurements=(*plant.measurements, Measurement(name)),
        parameters=(),
        **functions,
    )


@functools.lru_cache(maxsize=32)
def with_wide_ramps(plant: Plant) -> Plant:
    """As solvers and estimators take a plant whose rates jump."""
    return changed(plant, dynamics=wide) if (wide := widened(plant.dynamics)) else plant


@functools.lru_cache(maxsize=32)
def as_solved(plant: Plant) -> Plant:
    """With wide ramps. Equalities that end a free horizon are met exactly, with no other `stop`."""
    if plant.arrives:
        plant = changed(plant, arrives=False, stop=ca.Function("stop", plant.stop.sx_in(), [0]))
    return with_wide_ramps(plant)


def with_speed(plant: Plant, factor: float) -> Plant:
    """Every state changes `factor` times as fast, but for clocks."""
    x, u, d = plant.dynamics.sx_in()
    rest = x if plant.discrete else 0
    change = rest + ca.DM(np.where(clocks(plant), 1, factor)) * (plant.dynamics(x, u, d) - rest)
    return changed(plant, dynamics=ca.Function("dynamics", [x, u, d], [ca.densify(change)]))


def _by_entry(values: Mapping[str, _Value], names: Iterable[str]) -> dict[str, _Value]:
    return {entry: value for name, value in values.items() for entry in meant(name, names)}


def _check_names(plant: Plant, what: str, names: Iterable[str], valid: Iterable[str]) -> None:
    for name in names:
        if name not in valid:
            raise DCVError(f"Plant '{plant.name}': {unknown(what, name, valid)}")


def changed(plant: Plant, **attributes: Any) -> Plant:
    other = copy.copy(plant)
    vars(other).update(attributes)
    other.fingerprint = fingerprint_of(other)
    return other
