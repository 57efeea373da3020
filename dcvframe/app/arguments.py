"""The keyword arguments of `design` and `evaluate`. Their defaults are in `conf/`."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

from ..base.errors import DCVError, unknown
from ..plant.plant import Plant
from .config import quoted

Location: TypeAlias = str | os.PathLike[str]
_Section: TypeAlias = Mapping[str, Any]
_Group: TypeAlias = str | _Section | None


class TestSettings(TypedDict, total=False):
    """What a design and a later test both take. `RunSettings` checks the values."""

    name: str
    seed: int
    budget: float | None
    risk: float | None
    workers: int
    cache: bool
    report: bool
    timeout: float
    ranges: Mapping[str, float | tuple[float, float]] | None
    plant_settings: _Section
    sensors: _Section
    evaluation: _Section
    tracking: bool | _Section
    dask: _Section
    ocp_solver: _Group
    fallback: _Group


class Settings(TestSettings, total=False):
    """With those that become part of the policy."""

    robust: bool
    window: _Section
    refinement: _Section
    dataset: _Group
    model: _Group
    baseline: _Group
    online_solver: _Group
    estimator: _Group
    safety: _Group


def plant_choice(plant: Plant | Location) -> list[str]:
    """The overrides that choose a case or a file, or that name a run after a `Plant`."""
    if isinstance(plant, Plant):
        return [f"name={quoted(plant.name)}"]
    if not isinstance(plant, str | os.PathLike):
        raise DCVError(f"Pass a dcvframe.Plant, the name of a case or a file, not {plant!r}.")
    if isinstance(plant, str) and not plant.endswith(".py"):
        return [f"case={quoted(plant)}"]
    return ["plant=file", f"plant.path={quoted(os.fspath(plant))}"]


def split_settings(
    plant: Plant | Location | None, settings: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """The overrides that choose the plant and the groups, and the values to set after them."""
    choices, values = [] if plant is None else plant_choice(plant), {}
    for key, value in settings.items():
        if (kind := Settings.__annotations__.get(key)) is None:
            raise DCVError(unknown("setting", key, [*Settings.__annotations__, "folder"]))
        if kind == _Group and isinstance(value, str | None):
            value = {"name": value or "none"}
        elif key == "tracking" and isinstance(value, bool):
            value = {"enabled": value}
        if (kind in (_Group, _Section) or key == "tracking") and not isinstance(value, Mapping):
            wanted = "a choice's name, or a mapping" if kind == _Group else "a mapping"
            raise DCVError(f"{key}={value!r} is not valid: it should be {wanted} of its keys.")
        if kind == _Group and "name" in value:
            choices.append(f"{key}={quoted(str(value['name']))}")
            value = {name: each for name, each in value.items() if name != "name"}
        if kind != _Group or value:  # an empty mapping would undo the choice "none"
            values[key] = value
    if own := values.pop("plant_settings", None):
        if isinstance(plant, Plant):
            raise DCVError("plant_settings are for a case or a file; a Plant is already built.")
        values["plant"] = {"settings": own} if "plant=file" in choices else own
    return choices, values
