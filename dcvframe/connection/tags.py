"""The file that says which node holds each of a policy's signals."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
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
_BY_NAME = ("measurements", "inputs", "applied", "previews", "parameters", "input_auto")
_SINGLE = ("auto", "heartbeat", "batch")
_SWITCHES = {"auto", "input_auto"}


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
class Role:
    """What a node serves for: a `key` of the tags and, below most keys, a signal's `name`."""

    key: str
    name: str = ""

    def __str__(self) -> str:
        return f"{self.key}.{self.name}" if self.name else self.key


@dataclass(frozen=True)
class Tags:
    """docs/connecting.md says what each key means."""

    endpoint: str
    measurements: dict[str, str]
    inputs: dict[str, str]
    applied: dict[str, str] = field(default_factory=dict)
    previews: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, str] = field(default_factory=dict)
    auto: str | None = None
    input_auto: dict[str, str] = field(default_factory=dict)
    fallback: dict[str, float] = field(default_factory=dict)
    heartbeat: str | None = None
    batch: str | None = None
    period: PositiveFloat | None = None
    max_age: dict[str, PositiveFloat | None] = field(default_factory=dict)
    max_lost: NonNegativeInt = 5
    ramp: NonNegativeInt = 5
    state: Path | None = None
    security: Security = Security()

    @property
    def nodes(self) -> dict[Role, str]:
        named = {Role(k, name): node for k in _BY_NAME for name, node in getattr(self, k).items()}
        return named | {Role(k): node for k in _SINGLE if (node := getattr(self, k)) is not None}

    @property
    def unprotected(self) -> list[str]:
        """The inputs that stay as they are if control stops, with the plant not told."""
        return [] if self.heartbeat else [name for name in self.inputs if name not in self.fallback]


def read_tags(file: Path, ports: Ports) -> Tags:
    """With the `period` and the file of the `state` filled in."""
    tags = construct(Tags, _settings(file), "")
    if not re.fullmatch(r"opc\.tcp://[^/\s]+:\d+(/\S*)?", tags.endpoint):
        raise DCVError("The endpoint must have the form opc.tcp://HOST:PORT.")
    reads, sets = ([each.name for each in side] for side in (ports.measurements, ports.inputs))
    _check_names("measurements", tags.measurements, reads, needed=True)
    _check_names("inputs", tags.inputs, sets, needed=True)
    for section in ("applied", "input_auto", "fallback"):
        _check_names(section, getattr(tags, section), sets)
    _check_names("max_age", tags.max_age, reads)
    _check_names("previews", tags.previews, dict(ports.previews))
    _check_names("parameters", tags.parameters, [each.name for each in ports.parameters])
    check_roles(tags, str.strip)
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
    state = file.parent / (tags.state or Path(f"{file.name}.state")).expanduser()
    return replace(tags, period=period, state=state, security=replace(tags.security, **files))


def check_roles(tags: Tags, identity: Callable[[str], Hashable]) -> None:
    """Refuse one node in two roles. Ids with the same `identity` name the same node."""
    first: dict[Hashable, Role] = {}
    for role, node in tags.nodes.items():
        other = first.setdefault(identity(node), role)
        keys = {role.key, other.key}
        is_read_back = keys == {"inputs", "applied"} and role.name == other.name
        if not (role == other or is_read_back or keys <= _SWITCHES):
            raise DCVError(
                f"The node '{node}' is {other}, so it can serve for nothing else. Name another "
                f"for {role}."
            )


def _settings(file: Path) -> dict[Any, Any]:
    try:
        text = file.read_bytes()
        settings, tree = yaml.safe_load(text), yaml.compose(text, yaml.SafeLoader)
    except OSError as error:
        raise DCVError(f"Cannot read the tags in '{file}': {error.strerror}.") from error
    except yaml.YAMLError as error:  # whose own message would quote the line
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise DCVError(f"'{file}' is not valid YAML in UTF-8, near line {line}.") from None
    if not isinstance(settings, dict):
        raise DCVError(f"'{file}' must have keys such as endpoint, measurements and inputs.")
    _refuse_secrets(settings)
    for slip in _slips(tree):
        raise DCVError(f"'{file}', {slip}")
    return settings


def _slips(section: yaml.MappingNode, prefix: str = "") -> Iterator[str]:
    """What YAML takes in silence: a repeated key, whose last value wins, and a blank."""
    seen = set()
    for key, value in section.value:
        name = f"{prefix}{key.value}"
        place = f"line {key.start_mark.line + 1}: `{name}`"
        if name in seen:
            yield f"{place} is there twice. Keep one."
        seen.add(name)
        if isinstance(value, yaml.MappingNode):
            yield from () if prefix else _slips(value, f"{name}.")
        elif isinstance(value, yaml.ScalarNode):
            # A switch that is null would mean always auto, which is too much to risk on a slip.
            is_null = value.tag.endswith(":null") and name == "auto"
            is_a_setting = name.startswith(("period", "max_age.", "security."))  # with a default
            if is_null or not (value.value.strip() or is_a_setting):
                yield f"{place} is blank. Give it a value, or leave the key out."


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
