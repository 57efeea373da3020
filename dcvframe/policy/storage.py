"""A policy as a folder of JSON and arrays. It holds its step as a tape, and no code."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args

import casadi as ca
import numpy as np
from pydantic import Field, TypeAdapter

from ..base.arrays import Array
from ..base.errors import DCVError
from ..base.registry import Registry
from ..base.stored_format import Format
from ..estimation.observer import Observer
from ..legacy import upgrades
from ..legacy.held_inputs import HeldInputs, HeldInputsFilter
from ..safety.guard import Guard
from ..safety.safety_filter import SafetyFilter
from ..safety.soft_limits import SoftLimits
from ..signals.features import Features
from ..signals.forecast import Forecast
from ..signals.ports import Ports
from ..signals.scaling import Scaling
from ..signals.window import Window
from ..tape.equations import from_tape, to_tape
from ..tape.tape import Tape
from .dcv import DCV, Description
from .dependent import Dependent
from .fallback import Fallback
from .hedge import Hedge
from .law import Law
from .make_up import MakeUp
from .rollout import Rollout
from .switching import Switching

POLICY = Format("policy", version=6)
_Harmonics: Any = Annotated[int, Field(ge=1, le=64)]
_SCALINGS = ("input_scaling", "window_scaling", "forecast_scaling", "coverage")
_Part = TypeVar("_Part")


@dataclass(frozen=True, eq=False)
class StoredPolicy:
    """A law, and what its folder says about it.

    Attributes:
        model: The registered name of its model.
        online_solver: That of its online solver.
        origin: The settings that describe the plant which it was designed for.
        example: The measurements of a typical run, shape (steps, n_y), for test vectors.
    """

    law: Law
    model: str
    online_solver: str
    origin: Mapping[str, Any]
    example: Array


def write_policy(stored: StoredPolicy, folder: Path) -> None:
    """Write the folder, in place of any earlier policy there."""
    law = stored.law
    arrays = {"example": stored.example}
    solver_settings = TypeAdapter(type(law.solver)).dump_python(law.solver, mode="json")
    manifest = {
        "ports": dataclasses.asdict(law.ports),
        **_described_dcv(law.features, law.dcv, stored.model, "", arrays),
        "make_up": [
            _described_dcv(each.features, each.dcv, stored.model, f"make_up.{each.held}.", arrays)
            | {"held": each.held}
            for each in law.make_up
        ],
        "fallback": bool(law.fallback),
        "hedge": _described(law.hedge, "hedge", arrays),
        "online_solver": {"name": stored.online_solver, "settings": solver_settings},
        "origin": dict(stored.origin),
        "rollout": _described(law.rollout, "rollout", arrays),
        "observer": _described(law.observer, "observer", arrays),
        "touch_up": _described(law.soft_limits, "touch_up", arrays),
        "dependent": _described(law.dependent, "dependent", arrays),
        "switching": bool(law.switching),
        "prediction": _described(law.prediction, "safety", arrays),
    }
    _described(law.switching, "switching", arrays)
    _described(law.fallback, "fallback", arrays)
    if law.safety:
        arrays["safety.falls"], arrays["safety.rates"] = law.safety.moves
    if law.tape:
        manifest["step"], own = law.tape.describe()
        arrays |= {f"step.{name}": each for name, each in own.items()}
    POLICY.write(folder, manifest, arrays)


def read_policy(folder: Path) -> StoredPolicy:
    manifest, arrays = POLICY.read(folder)
    if (version := manifest["format_version"]) in (2, 3, 4):
        raise DCVError(
            f"The policy in '{folder}' has format version {version}, which only development "
            "versions of dcvframe wrote. Design it again with this version."
        )
    try:
        if version == 1:
            upgrades.from_version_1(manifest, arrays)
        if version == 5:
            upgrades.from_version_5(manifest)
        names = manifest["model"]["name"], manifest["online_solver"]["name"]
        return StoredPolicy(_law(manifest, arrays), *names, manifest["origin"], arrays["example"])
    except DCVError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise POLICY.damaged(folder, f"{type(error).__name__}: {error}") from error


def _law(manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> Law:
    registry = Registry.discover()
    ports, solver = TypeAdapter(Ports).validate_python(manifest["ports"]), manifest["online_solver"]
    features, dcv = _restored_dcv(manifest, arrays, registry)
    make_up = tuple(
        MakeUp(held, *_restored_dcv(each, _within(arrays, f"make_up.{held}."), registry))
        for each in manifest.get("make_up", ())
        for held in [range(len(ports.inputs)).index(each["held"])]
    )
    safety, observer = None, _restored(Observer, manifest.get("observer"), "observer", arrays)
    if "safety.rates" in arrays:
        is_old = manifest["prediction"] and not observer
        kinds: Any = (HeldInputsFilter, HeldInputs) if is_old else (SafetyFilter, Guard)
        prediction = _restored(kinds[1], manifest["prediction"], "safety", arrays)
        rates, falls = arrays["safety.rates"], arrays.get("safety.falls")
        safety = kinds[0](ports, features.window, rates, prediction, falls)
    projection = manifest.get("touch_up")
    kind: Any = upgrades.StoredProjection if "function" in (projection or ()) else SoftLimits
    law = Law(
        ports,
        features,
        dcv,
        registry.build("online_solver", solver["name"], solver["settings"]),
        safety,
        _restored(Rollout, manifest.get("rollout"), "rollout", arrays),
        observer,
        _restored(Switching, {} if manifest.get("switching") else None, "switching", arrays),
        _restored(kind, projection, "touch_up", arrays),
        fallback=_restored(Fallback, {} if manifest.get("fallback") else None, "fallback", arrays),
        make_up=make_up,
        dependent=_restored(Dependent, manifest.get("dependent"), "dependent", arrays),
        hedge=_restored(Hedge, manifest.get("hedge"), "hedge", arrays),
    )
    if "step" in manifest and "make_up" in manifest:  # else its step cannot hold an input
        vars(law)["stored_tape"] = Tape.restore(manifest["step"], _within(arrays, "step."))
    return law


def _described_dcv(
    features: Features, dcv: DCV, model: str, prefix: str, arrays: dict[str, Array]
) -> dict[str, Any]:
    description = dcv.describe()
    arrays |= {f"{prefix}model.{name}": each for name, each in description.arrays.items()}
    for name in _SCALINGS:
        if scaling := getattr(features, name):
            arrays[prefix + name] = np.stack([e for e in vars(scaling).values() if e is not None])
    return {
        "window": dataclasses.asdict(features.window),
        "harmonics": features.harmonics,
        "model": {"name": model, "settings": description.settings},
        "forecast": to_tape(features.forecast.function) if features.forecast else None,
        "estimator": to_tape(features.estimator) if features.estimator else None,
    }


def _restored_dcv(
    manifest: Mapping[str, Any], arrays: Mapping[str, Array], registry: Registry
) -> tuple[Features, DCV]:
    scalings: dict[str, Any] = {n: Scaling(*arrays[n]) for n in _SCALINGS if n in arrays}
    features = Features(
        TypeAdapter(Window).validate_python(manifest["window"]),
        forecast=Forecast(from_tape(manifest["forecast"])) if manifest["forecast"] else None,
        estimator=from_tape(manifest["estimator"]) if manifest["estimator"] else None,
        harmonics=TypeAdapter(_Harmonics).validate_python(manifest.get("harmonics", 1)),
        **scalings,
    )
    description = Description(manifest["model"]["settings"], _within(arrays, "model."))
    return features, registry.load("model", manifest["model"]["name"]).restore(description)


def _within(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _described(part: Any, prefix: str, arrays: dict[str, Array]) -> dict[str, Any] | None:
    """A dataclass as JSON data, with its equations as tapes. Its arrays go into `arrays`."""
    described = {}
    for field in dataclasses.fields(part) if part else ():
        if isinstance(value := getattr(part, field.name), np.ndarray):
            arrays[f"{prefix}.{field.name}"] = value
        elif dataclasses.is_dataclass(value):
            described[field.name] = _described(value, f"{prefix}.{field.name}", arrays) or {}
        else:
            described[field.name] = to_tape(value) if isinstance(value, ca.Function) else value
    return described or None


def _restored(
    kind: type[_Part], stored: Mapping[str, Any] | None, prefix: str, arrays: Mapping[str, Array]
) -> _Part | None:
    """Every value gets its field's type."""
    if stored is None:
        return None
    parts: dict[str, Any] = {}
    for field in dataclasses.fields(cast(Any, kind)):
        name, value = f"{prefix}.{field.name}", stored.get(field.name)
        if value is None and field.default is None and name not in arrays:
            continue  # it has none, or an earlier version had none
        inner = next(iter(get_args(field.type)), field.type)
        if field.name not in stored:
            value = arrays[name]
        elif isinstance(inner, type) and dataclasses.is_dataclass(inner):
            value = _restored(inner, value, name, arrays)
        elif field.type in (ca.Function, ca.Function | None):
            value = value and from_tape(value)
        else:
            value = TypeAdapter(cast(Any, field.type)).validate_python(value)
        parts[field.name] = value
    return kind(**parts)
