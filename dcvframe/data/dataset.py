"""The training data, in memory and as a folder of JSON and arrays."""

import functools
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from ..base.stored_format import Format
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..signals.ports import Ports
from ..signals.window import Window
from ..solving.counts import SolveCounts
from .recording import Recording, Samples

DATASET = Format("dataset", version=2)
_BY_STEP = ("y", "u", "cost_to_go")
_BY_RECORDING = ("scenario", "mode", "optimal_from")
_BY_SCENARIO = ("x0", "d", "noise")


@dataclass(frozen=True, eq=False)
class Dataset:
    """The recordings, the solved scenarios that they come from, and the count of all tried.

    Attributes:
        optima: Where some scenario has several modes, each recorded optimum by its scenario's
            number, for later searches. They are not stored.
    """

    ports: Ports
    window: Window
    recordings: tuple[Recording, ...]
    scenarios: tuple[Scenario, ...]
    counts: SolveCounts
    optima: Mapping[int, tuple[Scenario, Trajectory]] = field(default_factory=dict)

    @property
    def many_modes(self) -> bool:
        return bool(self.optima)

    @functools.cached_property
    def samples(self) -> Samples:
        return Samples.of(self.recordings, self.window)


def save_dataset(dataset: Dataset, folder: Path) -> None:
    """Write a new folder."""
    recordings = dataset.recordings
    arrays = {
        "steps": np.array([len(each.u) for each in recordings]),
        **{n: np.concatenate([getattr(each, n) for each in recordings]) for n in _BY_STEP},
        **{n: np.array([getattr(each, n) for each in recordings]) for n in _BY_RECORDING},
        **{n: np.array([getattr(each, n) for each in dataset.scenarios]) for n in _BY_SCENARIO},
    }
    manifest = {name: asdict(getattr(dataset, name)) for name in ("ports", "window", "counts")}
    del manifest["counts"]["improved"]  # like `optima`, it belongs to the search
    DATASET.write(folder, manifest, arrays)


def load_dataset(folder: str | os.PathLike[str]) -> Dataset:
    """Open the `dataset` folder of a run."""
    manifest, arrays = DATASET.read(Path(folder))
    ends = np.cumsum(arrays["steps"])[:-1]
    columns = [np.split(arrays[name], ends) for name in _BY_STEP]
    columns += [arrays[name].tolist() for name in _BY_RECORDING]
    return Dataset(
        TypeAdapter(Ports).validate_python(manifest["ports"]),
        TypeAdapter(Window).validate_python(manifest["window"]),
        tuple(map(Recording, *columns)),
        tuple(map(Scenario, *(arrays[name] for name in _BY_SCENARIO))),
        SolveCounts(**manifest["counts"]),
    )
