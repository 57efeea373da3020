"""A hash of what a computation depends on: its data, and the code of the packages in it."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import cloudpickle
import numpy as np


def digest(value: Any) -> str:
    """Equal for equal content, in any process. A pickle would also depend on object identity."""
    content = hashlib.sha256(ca.__version__.encode())
    for part in _parts(value):
        content.update(b"%d:%b" % (len(part), part))
    return content.hexdigest()[:40]


def _parts(value: Any) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | enum.Enum | range | Path):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic):
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif inspect.isclass(value) or inspect.isfunction(value):
        source = _package_source(value.__module__.partition(".")[0])
        named = source and "<" not in value.__qualname__
        name = f"{value.__module__}.{value.__qualname__}"
        yield f"{name} {source}".encode() if named else cloudpickle.dumps(value)
    elif (members := _members(value)) is not None:
        yield b"%d members" % len(members)
        for member in members:
            yield from _parts(member)
    else:
        yield cloudpickle.dumps(value)


def _members(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__self__, value.__name__]
    if hasattr(value, "fingerprint"):
        return [type(value), value.fingerprint]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    return None


@functools.cache
def _package_source(name: str) -> str:
    """A hash of a package's Python files; empty for code from a script or a notebook."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__" or not file:
        return ""
    path = Path(file)
    files = sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
