"""Building an object from settings, checked against its signature."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin

import pydantic

from .errors import DCVError, unknown

_Built = TypeVar("_Built")


def construct(target: Callable[..., _Built], settings: Mapping[str, Any], section: str) -> _Built:
    """Call a dataclass or a function with `settings`, once they fit its type annotations.

    `section` is where the settings are in the config, for messages.
    """
    prefix = f"{section}." if section else ""
    valid, settings = inspect.signature(target).parameters, dict(settings)
    for key in settings:
        if key not in valid:
            raise DCVError(unknown("key", f"{prefix}{key}", (prefix + each for each in valid)))
        _check_number(prefix + key, settings[key], kind := valid[key].annotation)
        if is_dataclass(kind) and isinstance(settings[key], Mapping):
            settings[key] = construct(cast(Any, kind), settings[key], prefix + key)
    try:
        built: _Built = pydantic.TypeAdapter(cast(Any, target)).validate_python(settings)
    except pydantic.ValidationError as error:
        lines = (_explain(prefix, detail) for detail in error.errors())
        raise DCVError("\n".join(dict.fromkeys(lines))) from error
    return built


def _check_number(key: str, value: Any, annotation: Any) -> None:
    """Pydantic would take true for 1 and let infinity through, which no setting means."""
    if isinstance(value, float) and not math.isfinite(value):
        raise DCVError(f"{key}={value} is not valid: it should be a finite number.")
    if isinstance(value, bool) and _kinds(annotation) <= {int, float, NoneType}:
        raise DCVError(f"{key}={value} is not valid: it should be a number.")


def _kinds(annotation: Any) -> set[Any]:
    """The members of a union, without what annotates them."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _kinds(parts[0])
    if origin in (Union, UnionType):
        return set().union(*map(_kinds, parts))
    return {origin or annotation}


def _explain(prefix: str, detail: Mapping[str, Any]) -> str:
    key = prefix + ".".join(str(part) for part in detail["loc"])
    if isinstance(cause := detail.get("ctx", {}).get("error"), DCVError):
        return str(cause)
    if detail["type"].startswith("missing"):
        return f"{key} is missing; give it a value."
    reason = detail["msg"].replace("Input should", "it should")
    return f"{key}={detail['input']!r} is not valid: {reason}."
