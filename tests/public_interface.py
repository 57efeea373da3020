"""The public interface as data. Run this in a release's root folder to record it."""

import contextlib
import enum
import functools
import importlib.metadata
import importlib.resources
import inspect
import io
import json
import re
import sys
from pathlib import Path
from unittest import mock

import hydra
from omegaconf import OmegaConf

import dcvframe
from dcvframe import testing

COMMANDS = (
    "cache connect evaluate export export-dataset install-acados new-plugin plugins reproduce "
    "simulate"
)


def parameters(function):
    """Each as [name, kind, default], in order. A default that is no plain value shows as "..."."""

    def default(value):
        plain = isinstance(value, int | float | str | tuple | slice | range | None)
        return None if value is inspect.Parameter.empty else repr(value) if plain else "..."

    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in listed]


def names():
    """Each name and member, with its parameters, its number in an enumeration, or None."""
    found = {}
    for module in (dcvframe, testing):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            own = getattr(value, "__module__", "").startswith("dcvframe")
            called = own and not isinstance(value, enum.EnumType) and name != "DCVError"
            found[path] = parameters(value) if called else None
            if own and inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in _members(value).items()}
    return found | {f"dcvframe.Plant.{name}": None for name in vars(testing.build("plant", "luus"))}


def _members(cls):
    members = {}
    for base in (each for each in cls.__mro__[::-1] if each.__module__.startswith("dcvframe")):
        members |= dict.fromkeys(getattr(base, "__annotations__", {}))
        for name in vars(base).keys() & set(dir(cls)):
            value = getattr(cls, name)
            members[name] = parameters(value) if inspect.isfunction(value) else None
    if issubclass(cls, enum.Enum):
        members |= {each.name: each.value for each in cls}
    return {n: members[n] for n in sorted(members) if n == "__call__" or not n.startswith("_")}


def documented(manual):
    """The entries of `names()` that the text of `docs/api.md` mentions in their own sections."""
    sections = dict(re.findall(r"^### `(\w+)`\n(.*?)(?=^##|\Z)", manual, re.M | re.S))

    def is_mentioned(path):
        name, *member = path.removeprefix("dcvframe.").removeprefix("testing.").split(".")
        code = " ".join(re.findall(r"`+([^`]+)`+", sections[name]))
        return not member or member[0] in re.findall(r"\w+", code)

    return {path: each for path, each in names().items() if is_mentioned(path)}


def flags(command):
    [script] = importlib.metadata.entry_points(group="console_scripts", name="dcvframe")
    with (
        mock.patch.object(sys, "argv", ["dcvframe", command, "--help"]),
        contextlib.redirect_stdout(io.StringIO()) as text,
        contextlib.suppress(SystemExit),
    ):
        script.load()()
    usage = text.getvalue().partition("\n\n")[0]
    choices = [each for group in re.findall(r"\{(.*?)\}", usage) for each in group.split(",")]
    return sorted({*re.findall(r"(?<=[ [])--?[a-z][\w-]*", usage), *choices})


def settings(choices):
    """The dotted keys that can be set after each of the choices, such as "model=mlp"."""
    return {each: _keys(each) for each in choices}


@functools.cache
def _keys(choice):
    with hydra.initialize_config_module("dcvframe.conf", version_base="1.3"):
        return dotted(OmegaConf.to_container(hydra.compose("config", [choice])))


def dotted(data, prefix=""):
    return [
        name
        for key, value in data.items()
        for name in (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
        )
    ]


if __name__ == "__main__":
    files = sorted(importlib.resources.files("dcvframe.conf").glob("*/*.yaml"))
    keys = settings([f"{file.parent.name}={file.stem}" for file in files])
    record = {
        "names": documented(Path("docs/api.md").read_text()),
        "commands": {each: flags(each) for each in COMMANDS.split()},
        "settings": {choice: " ".join(each) for choice, each in keys.items()},
    }
    lines = [
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in each.items()) + "\n}"
        for part, each in record.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
