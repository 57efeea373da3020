"""A hash of what a computation depends on: its data, and the code of the packages in it."""

import ast
import dataclasses
import enum
import functools
import hashlib
import inspect
import io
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
        source = _source(value)
        named = (
            _package_source(value.__module__.partition(".")[0]) and "<" not in value.__qualname__
        )
        yield f"{value.__module__}.{value.__qualname__} {source}".encode()
        if not named:
            yield from _pickled(value)
    elif (members := _members(value)) is not None:
        yield b"%d members" % len(members)
        for member in members:
            yield from _parts(member)
    else:
        yield from _pickled(value)


def _pickled(value: Any) -> Iterator[bytes]:
    """A pickle only names the classes and functions in it, so their source is added."""
    sources, stream = set(), io.BytesIO()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, each: Any) -> Any:
            if inspect.isclass(each) or inspect.isfunction(each):
                sources.add(_source(each))
            return super().reducer_override(each)

    Pickler(stream).dump(value)
    yield from (stream.getvalue(), repr(sorted(sources)).encode())


def _source(code: Any) -> str:
    """Of the packages that a function, or a class and its bases, comes from, with their helpers."""
    modules = [sys.modules.get(each.__module__) for each in getattr(code, "__mro__", [code])]
    names = {module.__name__.partition(".")[0] for module in modules if module}
    waiting = list(names)
    while waiting:
        for name in _own_imports(waiting.pop()) - names:
            names.add(name)
            waiting.append(name)
    return " ".join(_package_source(name) for name in sorted(names - sys.stdlib_module_names))


@functools.cache
def _own_imports(name: str) -> set[str]:
    """The single-file modules, such as a user's helpers, that a single-file module imports."""
    if not _is_single_file(name):
        return set()
    nodes = ast.walk(ast.parse(Path(str(sys.modules[name].__file__)).read_bytes()))
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            found.add(node.module or "")
    return set(filter(_is_single_file, found))


def _is_single_file(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    own = name not in sys.stdlib_module_names and name != "__main__" and "." not in name
    return own and file.endswith(f"{name}.py") and Path(file).is_file()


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
