"""The short way in: a plant in one Python file."""

import contextlib
import importlib
import inspect
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from dcvframe import DCVError, Plant

_Settings = Annotated[dict[str, Any] | None, "For its function `plant`, as in `{area:2.5}`"]


def from_file(*, path: Annotated[str, "The Python file"], settings: _Settings) -> Plant:
    """The file's `plant`, a `Plant` or a function that gives one; or else its only `Plant`."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise DCVError(f"There is no file '{path}'. Name a Python file that defines `plant`.")
    try:
        with _importing_from(file.parent):
            return _plant_of(runpy.run_path(str(file), run_name="plant_file"), settings or {})
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        kind = "" if isinstance(error, DCVError) else f"{type(error).__name__}: "
        raise DCVError(f"In '{path}'{''.join(lines[-1:])}: {kind}{error}") from error


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """As for a script. What it imports of its own is then forgotten, so no other plant gets it."""
    installed = {*sys.stdlib_module_names, "__main__", "dcvframe", "dcvframe_plugins"}
    path, before, writes = list(sys.path), dict(sys.modules), sys.dont_write_bytecode
    # The caller may have imported another folder's module of the same name.
    hidden = {
        each.name
        for each in pkgutil.iter_modules([str(folder)])
        if each.name not in installed and _home(each.name) not in (None, folder)
    }
    for name in before:
        if name.partition(".")[0] in hidden:
            del sys.modules[name]
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # which would hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        homes = {folder, *(Path(each).resolve() for each in sys.path if each not in path)}
        new = {name for name in sys.modules if name not in before and _home(name) in homes}
        for name in list(sys.modules):
            if name.partition(".")[0] in hidden | (new - installed):
                del sys.modules[name]
        sys.modules.update({n: m for n, m in before.items() if n.partition(".")[0] in hidden})
        sys.path[:], sys.dont_write_bytecode = path, writes


def _home(name: str) -> Path | None:
    """The folder that a user's own module or package was imported from."""
    attributes = getattr(sys.modules.get(name), "__dict__", {})
    place = next(iter(attributes.get("__path__") or ()), attributes.get("__file__"))
    return Path(place).resolve().parent if place and "-packages" not in place else None


def _plant_of(names: dict[str, Any], settings: dict[str, Any]) -> Plant:
    plants = [each for each in names.values() if isinstance(each, Plant)]
    found = names.get("plant", plants[0] if len(plants) == 1 else None)
    if inspect.isfunction(found):
        found = found(**settings)
    elif settings:
        raise DCVError("plant.settings needs a function to pass them to, as in `def plant(k=1):`.")
    if not isinstance(found, Plant):
        raise DCVError("no plant is defined. Write `plant = dcvframe.Plant(...)`.")
    return found
