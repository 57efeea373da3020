"""Copies of a plant with one thing changed."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from ..base.errors import DCVError, unknown
from . import checks
from .plant import Plant, fingerprint_of
from .variables import Distribution


def with_sensors(plant: Plant, names: Sequence[str] | None, noise: Mapping[str, float]) -> Plant:
    """Keeps the measurements in `names` (None for all), with other `noise`."""
    known = {measurement.name: measurement for measurement in plant.measurements}
    kept = list(known if names is None else names)
    _check_names(plant, "measurement", kept, known)
    _check_names(plant, "measurement", noise, kept)
    sensors = tuple(replace(known[name], noise=noise.get(name, known[name].noise)) for name in kept)
    checks.check_measurements(sensors)
    x, d = plant.measure.sx_in()
    rows = plant.measure(x, d)[[list(known).index(name) for name in kept]]
    return _changed(plant, measurements=sensors, measure=ca.Function("measure", [x, d], [rows]))


def with_ranges(plant: Plant, ranges: Mapping[str, Distribution]) -> Plant:
    """Draws the named initial states and disturbances from other ranges."""
    names = [each.name for group in (plant.states, plant.disturbances) for each in group]
    _check_names(plant, "state or disturbance", ranges, names)
    states = tuple(replace(s, initial=ranges.get(s.name, s.initial)) for s in plant.states)
    others = tuple(replace(d, values=ranges.get(d.name, d.values)) for d in plant.disturbances)
    checks.check_variables(states, plant.inputs, others)
    return _changed(plant, states=states, disturbances=others)


def with_speed(plant: Plant, factor: float) -> Plant:
    """Every state changes `factor` times as fast, but for clocks."""
    x, u, d = plant.dynamics.sx_in()
    rest = x if plant.discrete else 0
    moves, z = plant.dynamics(x, u, d) - rest, ca.vertcat(x, u, d)
    # A clock's rate is a constant, which in discrete time shows only in its slope.
    slopes = ca.vertsplit(ca.jacobian(moves, z))
    clocks = [each.is_zero() for each in slopes]
    change = rest + ca.DM([1 if each else factor for each in clocks]) * moves
    return _changed(plant, dynamics=ca.Function("dynamics", [x, u, d], [ca.densify(change)]))


def _check_names(plant: Plant, what: str, names: Iterable[str], valid: Iterable[str]) -> None:
    for name in names:
        if name not in valid:
            raise DCVError(f"Plant '{plant.name}': {unknown(what, name, valid)}")


def _changed(plant: Plant, **attributes: Any) -> Plant:
    other = copy.copy(plant)
    vars(other).update(attributes)
    other.fingerprint = fingerprint_of(other)
    return other
