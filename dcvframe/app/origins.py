"""The plant that a policy was designed for, where the caller names none."""

import weakref
from typing import Any

from ..deployment.trial import read_trial
from ..plant.plant import Plant
from ..plant.variables import Horizon, Input
from ..policy.policy import Policy
from ..signals.ports import Ports
from .loading import SOURCES, policy_folder

PLANTS: weakref.WeakKeyDictionary[Policy, Plant] = weakref.WeakKeyDictionary()
_STEPS = 200


def plant_of(policy: Policy | str) -> Plant | None:
    """That of its design in this process, or else the one in its folder; no file is run for it."""
    if isinstance(policy, Policy) and (policy in PLANTS or policy not in SOURCES):
        return PLANTS.get(policy)
    with policy_folder(SOURCES[policy] if isinstance(policy, Policy) else policy) as folder:
        no_solver: Any = None
        trial = read_trial(folder, no_solver)
    return trial.plant if trial else None


def signals_alone(ports: Ports) -> Plant:
    bounds = zip(ports.lower_bounds, ports.upper_bounds, strict=True)
    inputs = [
        Input(e.name, bounds=own, unit=e.unit) for e, own in zip(ports.inputs, bounds, strict=True)
    ]
    horizon = Horizon("infinite", steps=_STEPS, dt=ports.dt, unit=ports.time_unit)
    return Plant.unmodelled(ports.plant, {e.name: e.unit for e in ports.readings}, inputs, horizon)
