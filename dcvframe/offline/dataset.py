"""The training data, and the interface of what builds it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import DCVError
from ..parallel import Workers
from ..problem.plant import Plant
from ..problem.scenarios import Scenario
from ..runtime.ports import Ports
from ..runtime.window import Window
from .counts import SolveCounts
from .ocp import OCPSolver
from .recording import Recording, Samples

TAIL = 0.3  # of an infinite horizon, in which its end may show


@dataclass(frozen=True, eq=False)
class Dataset:
    """The recordings, the solved scenarios that they come from, and the count of all tried."""

    ports: Ports
    window: Window
    recordings: tuple[Recording, ...]
    scenarios: tuple[Scenario, ...]
    counts: SolveCounts

    @functools.cached_property
    def samples(self) -> Samples:
        return Samples.of(self.recordings, self.window)


@dataclass(frozen=True)
class DatasetTask:
    """What a builder has to work with. The same seed must give the same dataset."""

    plant: Plant
    solver: OCPSolver
    window: Window
    seed: int
    workers: Workers

    def dataset(
        self,
        recordings: Sequence[Recording],
        scenarios: Sequence[Scenario] = (),
        counts: SolveCounts | None = None,
    ) -> Dataset:
        """The result of this task. Name any `scenarios`, so that they stay out of the tests."""
        if not recordings:
            raise DCVError("The dataset is empty; its builder must give at least one recording.")
        parts = tuple(recordings), tuple(scenarios), counts or SolveCounts()
        return Dataset(Ports.of(self.plant), self.window, *parts)


class DatasetBuilder(ABC):
    """Produces the recordings that a model is fitted to.

    Attributes:
        tail: The share at the end of an infinite horizon that refinement adds no samples from.
    """

    tail: float = TAIL

    @abstractmethod
    def build(self, task: DatasetTask) -> Dataset:
        """Return `task.dataset(recordings)`. Work done through `task.workers.solve` is cached."""

    def check(self, plant: Plant) -> None:  # noqa: B027 (optional on purpose)
        """Raise `DCVError` if no dataset can be built for this plant; called before any work."""
