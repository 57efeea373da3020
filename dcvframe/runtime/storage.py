"""A policy as a folder of JSON and arrays. Loading runs nothing that the folder holds."""

import dataclasses
import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from ..arrays import Array
from ..errors import DCVError
from ..registry import Registry
from .dcv import Description
from .features import Features, Scaling
from .forecast import Forecast
from .policy import Policy, Ports
from .tape import from_tape, to_tape
from .window import Window

FORMAT_VERSION = 1
_MANIFEST, _ARRAYS = "policy.json", "arrays.npz"
_SCALINGS = ("input_scaling", "window_scaling", "forecast_scaling")


def save_policy(policy: Policy, folder: Path, *, model: str, online_solver: str) -> None:
    """Write a new folder. `model` and `online_solver` are the registered names of its parts."""
    features, description = policy.features, policy.dcv.describe()
    arrays: dict[str, Any] = {f"model.{name}": each for name, each in description.arrays.items()}
    for name in _SCALINGS:
        if scaling := getattr(features, name):
            arrays[name] = np.stack([scaling.centre, scaling.radius])
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **arrays)
    solver_settings = TypeAdapter(type(policy.solver)).dump_python(policy.solver, mode="json")
    manifest = {
        "format_version": FORMAT_VERSION,
        "ports": dataclasses.asdict(policy.ports),
        "window": dataclasses.asdict(features.window),
        "model": {"name": model, "settings": description.settings},
        "online_solver": {"name": online_solver, "settings": solver_settings},
        "forecast": to_tape(features.forecast.function) if features.forecast else None,
    }
    manifest["checksum"] = _checksum(manifest, packed.getvalue())
    folder.mkdir(parents=True)
    (folder / _ARRAYS).write_bytes(packed.getvalue())
    (folder / _MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """Open the `policy` folder of a run. It needs no plant code and no training library."""
    manifest, arrays = _read(Path(folder))
    registry = Registry.discover()
    model, solver = manifest["model"], manifest["online_solver"]
    own = {name[len("model.") :]: a for name, a in arrays.items() if name.startswith("model.")}
    dcv = registry.load("model", model["name"]).restore(Description(model["settings"], own))
    scalings: dict[str, Any] = {n: Scaling(*arrays[n]) for n in _SCALINGS if n in arrays}
    features = Features(
        TypeAdapter(Window).validate_python(manifest["window"]),
        forecast=Forecast(from_tape(manifest["forecast"])) if manifest["forecast"] else None,
        **scalings,
    )
    return Policy(
        TypeAdapter(Ports).validate_python(manifest["ports"]),
        features,
        dcv,
        registry.build("online_solver", solver["name"], solver["settings"]),
    )


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if not (folder / _MANIFEST).is_file():
        inner = folder / "policy"
        fix = f"Did you mean '{inner}'?" if inner.is_dir() else "Pass a run's `policy` folder."
        raise DCVError(f"'{folder}' holds no {_MANIFEST}. {fix}")
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        version = manifest["format_version"]
        if version > FORMAT_VERSION:
            raise DCVError(
                f"The policy in '{folder}' has format version {version}, and this dcvframe reads "
                f"up to {FORMAT_VERSION}. Upgrade dcvframe."
            )
        packed, stated = (folder / _ARRAYS).read_bytes(), manifest.pop("checksum")
    except DCVError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, f"{type(error).__name__}: {error}") from error
    if stated != _checksum(manifest, packed):
        raise _damaged(folder, "its files do not match their checksum")
    return manifest, dict(np.load(io.BytesIO(packed), allow_pickle=False))


def _damaged(folder: Path, reason: str) -> DCVError:
    return DCVError(
        f"The policy in '{folder}' is damaged ({reason}). Copy the whole folder again, or retrain."
    )


def _checksum(manifest: dict[str, Any], arrays: bytes) -> str:
    """Over the manifest's content, not its bytes, so that other line endings do no harm."""
    content = json.dumps(json.loads(json.dumps(manifest)), sort_keys=True)
    return hashlib.sha256(content.encode() + arrays).hexdigest()
