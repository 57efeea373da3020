"""The file that says which node holds each of a policy's signals."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import NonNegativeInt, PositiveFloat

from ..base.errors import DCVError, unknown
from ..base.validation import construct
from ..plant.variables import in_seconds
from ..signals.ports import Ports

PASSWORD, KEY_PASSWORD = "DCVFRAME_OPCUA_PASSWORD", "DCVFRAME_OPCUA_KEY_PASSWORD"
_FILES = ("certificate", "private_key", "server_certificate", "password_file")


@dataclass(frozen=True)
class Security:
    """Paths count from the folder of the tags."""

    user: str | None = None
    password_file: Path | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "Basic256Sha256"
    )
    mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"

    def __post_init__(self) -> None:
        if len({bool(getattr(self, name)) for name in _FILES[:3]}) > 1:
            raise DCVError(f"security needs all of {', '.join(_FILES[:3])}, or none of them.")

    def password(self) -> str:
        if self.password_file:
            return self.password_file.read_text("utf-8-sig").rstrip("\r\n")
        if PASSWORD not in os.environ:
            raise DCVError(f"Set {PASSWORD} to the user's password, or security.password_file.")
        return os.environ[PASSWORD]


@dataclass(frozen=True)
class Tags:
    """docs/connecting.md says what each key means."""

    endpoint: str
    measurements: dict[str, str]
    inputs: dict[str, str]
    applied: dict[str, str] = field(default_factory=dict)
    previews: dict[str, str] = field(default_factory=dict)
    auto: str | None = None
    heartbeat: str | None = None
    batch: str | None = None
    period: PositiveFloat | None = None
    max_age: dict[str, PositiveFloat | None] = field(default_factory=dict)
    max_lost: NonNegativeInt = 5
    ramp: NonNegativeInt = 5
    security: Security = Security()


def read_tags(file: Path, ports: Ports) -> Tags:
    """With the `period` filled in."""
    try:
        settings = yaml.safe_load(file.read_bytes())
    except OSError as error:
        raise DCVError(f"Cannot read the tags in '{file}': {error.strerror}.") from error
    except yaml.YAMLError as error:  # whose own message would quote the line
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise DCVError(f"'{file}' is not valid YAML in UTF-8, near line {line}.") from None
    if not isinstance(settings, dict):
        raise DCVError(f"'{file}' must have keys such as endpoint, measurements and inputs.")
    _refuse_secrets(settings)
    tags = construct(Tags, settings, "")
    if not re.fullmatch(r"opc\.tcp://[^/\s]+:\d+(/\S*)?", tags.endpoint):
        raise DCVError("The endpoint must have the form opc.tcp://HOST:PORT.")
    reads, sets = ([each.name for each in side] for side in (ports.measurements, ports.inputs))
    _check_names("measurements", tags.measurements, reads, needed=True)
    _check_names("inputs", tags.inputs, sets, needed=True)
    _check_names("applied", tags.applied, sets)
    _check_names("max_age", tags.max_age, reads)
    _check_names("previews", tags.previews, dict(ports.previews))
    written = [*tags.inputs.values(), *filter(None, [tags.heartbeat])]
    for node in written:
        if [*written, tags.auto, tags.batch].count(node) > 1:
            raise DCVError(f"The node '{node}' is written, so it can serve for nothing else.")
    if not (period := tags.period or in_seconds(ports.dt, ports.time_unit)):
        raise DCVError(
            f"The plant's time unit is '{ports.time_unit}', so its dt={ports.dt:g} is no number of "
            "seconds. Give that as `period` in the tags."
        )
    files: Any = {
        n: file.parent / p.expanduser() for n in _FILES if (p := getattr(tags.security, n))
    }
    for name, path in files.items():
        if not path.is_file():
            raise DCVError(f"security.{name}: there is no file '{path}'.")
    return replace(tags, period=period, security=replace(tags.security, **files))


def _refuse_secrets(settings: Mapping[Any, Any]) -> None:
    """Before any message can quote them."""
    security = settings.get("security") or {}
    if not isinstance(security, dict):
        raise DCVError("security must have keys such as user and certificate.")
    keys = (str(key).lower() for key in (*settings, *security))
    if "@" in str(settings.get("endpoint")) or any("pass" in k and "file" not in k for k in keys):
        raise DCVError(
            f"A password does not belong in the tags. Set security.user there, and {PASSWORD} in "
            "the environment."
        )


def _check_names(
    section: str, given: Iterable[str], valid: Iterable[str], *, needed: bool = False
) -> None:
    for name in given:
        if name not in valid:
            raise DCVError(f"{section}: {unknown('signal', name, valid)}")
    if needed and (missing := [name for name in valid if name not in given]):
        raise DCVError(f"{section} has no node for {', '.join(map(repr, missing))}; add it.")
