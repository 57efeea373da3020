"""The interface of what builds the training data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ..base.errors import DCVError
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..signals.ports import Ports
from ..signals.window import Window
from ..solving.counts import SolveCounts
from ..solving.ocp_solver import OCPSolver
from .dataset import Dataset
from .recording import Recording

TAIL = 0.3  # of an infinite horizon, in which its end may show


@dataclass(frozen=True)
class DatasetTask:
    """What a builder has to work with. The same seed must give the same dataset.

    `many_modes` asks for the `optima` even if no scenario shows two modes.
    `affordable(wanted, solves)` is how many scenarios of so many solves the run has time for.
    """

    plant: Plant
    solver: OCPSolver
    window: Window
    seed: int
    workers: Workers
    many_modes: bool = False
    affordable: Callable[[int, float], int] = lambda wanted, solves: wanted

    def dataset(
        self,
        recordings: Sequence[Recording],
        scenarios: Sequence[Scenario] = (),
        counts: SolveCounts | None = None,
        optima: Mapping[int, tuple[Scenario, Trajectory]] | None = None,
    ) -> Dataset:
        """The result of this task. Name any `scenarios`, so that they stay out of the tests."""
        if not recordings:
            raise DCVError("The dataset is empty; its builder must give at least one recording.")
        parts = tuple(recordings), tuple(scenarios), counts or SolveCounts()
        return Dataset(Ports.of(self.plant), self.window, *parts, optima or {})


class DatasetBuilder(ABC):
    """Produces the recordings that a model is fitted to.

    Attributes:
        tail: The share at the end of an infinite horizon that refinement adds no samples from.
        simulates: Whether it makes its recordings from `task.plant` alone. For an estimator it is
            then given that plant with its whole state measured.
    """

    tail: float = TAIL
    simulates = False

    @abstractmethod
    def build(self, task: DatasetTask) -> Dataset:
        """Return `task.dataset(recordings)`. Work done through `task.workers.solve` is cached."""

    def check(self, plant: Plant) -> None:  # noqa: B027 (optional on purpose)
        """Raise `DCVError` if no dataset can be built for this plant; called before any work."""
