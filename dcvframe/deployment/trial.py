"""A policy's test, kept in its folder: the plant, the scenarios and their optima."""

import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import DCVError
from ..base.stored_format import Format
from ..evaluation.reference import Reference
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..solving.multistart import Mode, Optima
from ..solving.ocp_solver import OCPSolver, SolveStatus
from .stored_plant import describe_plant, restore_plant

TRIAL = Format("trial", version=2)
_MOST_NUMBERS, _FEWEST = 300_000, 8  # in the optimal states, and scenarios


def write_trial(reference: Reference, policy: Path) -> None:
    """Nothing is written if the equations cannot be stored."""
    try:
        plant = describe_plant(reference.plant)
    except DCVError:
        logging.getLogger("dcvframe").info("The policy cannot hold its plant's equations.")
        return
    few = reference.first(max(_FEWEST, _MOST_NUMBERS // reference.best[0].x.size))
    arrays: dict[str, Any] = {}
    modes = [[m.trajectory for m in each.modes if m.is_global] for each in few.optima]
    for index, parts in enumerate(zip(few.scenarios, few.best, modes, strict=True)):
        for place, part in enumerate([*parts[:2], *parts[2]]):
            arrays |= {f"{index}.{place}.{n}": getattr(part, n) for n in _arrays_of(part)}
    TRIAL.write(policy / TRIAL.kind, {"plant": plant, "modes": list(map(len, modes))}, arrays)


def read_trial(policy: Path, solver: OCPSolver) -> Reference | None:
    """None for a policy that has none. The `solver` prices the states where runs end."""
    if not TRIAL.holds(folder := policy / TRIAL.kind):
        return None
    manifest, arrays = TRIAL.read(folder)

    def part(kind: Any, index: int, place: int) -> Any:
        return kind(*(np.array(arrays[f"{index}.{place}.{n}"], float) for n in _arrays_of(kind)))

    def optima(index: int, count: int) -> Optima:
        runs = (part(Trajectory, index, 2 + rank) for rank in range(count))
        return Optima(SolveStatus.SOLVED, tuple(Mode(each, frozenset(), True) for each in runs))

    try:
        counts = list(enumerate(manifest["modes"]))
        return Reference(
            restore_plant(manifest["plant"]),
            solver,
            tuple(part(Scenario, index, 0) for index, _ in counts),
            tuple(optima(*each) for each in counts),
            tuple(part(Trajectory, index, 1) for index, _ in counts),
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise TRIAL.damaged(folder, f"{type(error).__name__}: {error}") from error


def _arrays_of(part: Any) -> list[str]:
    """Optima are of the exact model, so their scenarios have no errors."""
    return [each.name for each in fields(part) if each.name != "errors"]
