"""Runs from Python."""

from collections.abc import Sequence

from ..base.errors import DCVError
from ..plant.plant import Plant
from .config import compose, quoted, with_plant_file
from .job import Result, execute
from .settings import build_setup


def run(case: str | Plant, overrides: Sequence[str] = ()) -> Result:
    """Design and evaluate a controller, as the `dcvframe` command does.

    Args:
        case: The name of a case; or a plant, or its `.py` file, to run with default settings.
        overrides: As on the command line, such as `["seed=1", "hydra.run.dir=out"]`.

    Raises:
        DCVError: For a mistake in the plant or the settings.
    """
    if isinstance(overrides, str):
        raise DCVError(f"Pass the overrides as a list, as in {overrides.split()}.")
    if isinstance(case, Plant):
        config, folder = compose([f"name={quoted(case.name)}", *overrides])
        return execute(build_setup(config, case), folder)[0]
    if not isinstance(case, str):
        raise DCVError(f"Pass the name of a case or a dcvframe.Plant, not {case!r}.")
    chosen = with_plant_file([case]) if case.endswith(".py") else [f"case={quoted(case)}"]
    config, folder = compose([*chosen, *overrides])
    return execute(build_setup(config), folder)[0]
