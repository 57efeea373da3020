"""The short way in: a plant in one Python file."""

import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

from dcvframe import DCVError, Plant

_Settings = Annotated[dict[str, Any] | None, "For its function `plant`, as in `{area:2.5}`"]


def from_file(*, path: Annotated[str, "The Python file"], settings: _Settings) -> Plant:
    """The file's `plant`, a `Plant` or a function that gives one; or else its only `Plant`."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise DCVError(f"There is no file '{path}'. Name a Python file that defines `plant`.")
    sys.path.insert(0, str(file.parent))  # as for a script, so that it can import its neighbours
    try:
        found = _plant_of(runpy.run_path(str(file), run_name="plant_file"), settings or {})
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        kind = "" if isinstance(error, DCVError) else f"{type(error).__name__}: "
        raise DCVError(f"In '{path}'{''.join(lines[-1:])}: {kind}{error}") from error
    finally:
        sys.path.remove(str(file.parent))
    return found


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
