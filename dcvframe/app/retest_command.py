"""`dcvframe evaluate` and `dcvframe verify`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .arguments import plant_choice
from .config import compose, with_plant_file
from .loading import open_policy
from .origins import plant_of, signals_alone
from .result import Result
from .retest import names_its_case, origin_case
from .settings import build_plant


def run_test(
    test: Callable[..., Result], source: str, given: Sequence[str], out: Path | None, **options: Any
) -> str:
    """Print the result, and give its verdict."""
    overrides, plant = with_plant_file(given), None
    keys = {each.partition("=")[0].lstrip("+~").partition(".")[0] for each in overrides}
    if not (keys & {"plant", "case"} or names_its_case(source)):
        plant = plant_of(source)
        if options.get("simulator") and not plant:
            plant = signals_alone(open_policy(source).law.ports)
    origin = origin_case(source, [*overrides, *["plant"] * bool(plant)])
    config, usual = compose([*origin, *(plant_choice(plant) if plant else ()), *overrides])
    folder = out or usual
    result = test(source, plant or build_plant(config), folder=folder, config=config, **options)
    print(result, f"Report: {result.report}" if result.report else f"Folder: {folder}", sep="\n")
    return result.verdict
