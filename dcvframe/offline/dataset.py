"""The training data, and the interface of what builds it."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import DCVError
from ..parallel import Workers
from ..problem.plant import Plant
from ..problem.scenarios import Scenario
from ..runtime.window import Window
from .modes import Optima
from .ocp import OCPSolver, SolveStatus


@dataclass(frozen=True, eq=False)
class Samples:
    """Optimal inputs with what the policy would have known, in plant units; one row a sample.

    Attributes:
        u: The optimal input, shape (n, n_u).
        windows: The noisy window, shape (n, window.size).
        cost_to_go: The optimal cost that remains, shape (n,).
        scenario: Which scenario the sample comes from, shape (n,).
        mode: The rank of its local optimum in that scenario, 0 for the cheapest, shape (n,).
        step: How many steps into its solved trajectory it lies, shape (n,).
    """

    u: Array
    windows: Array
    cost_to_go: Array
    scenario: Indices
    mode: Indices
    step: Indices

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Samples":
        return Samples(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        names = [field.name for field in fields(Samples)]
        return Samples(*(np.concatenate([getattr(part, n) for part in parts]) for n in names))

    @property
    def digest(self) -> str:
        """A hash of the content, equal for equal samples."""
        content = b"".join(getattr(self, field.name).tobytes() for field in fields(self))
        return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class SolveCounts:
    """How many scenarios were solved (`multimodal` of them with several modes), and not."""

    solved: int = 0
    multimodal: int = 0
    infeasible: int = 0
    failed: int = 0

    @staticmethod
    def of(plant: Plant, purpose: str, outcomes: Sequence[Optima]) -> "SolveCounts":
        """Count the outcomes, and raise if none is a solution."""
        counts = Counter(outcome.status for outcome in outcomes)
        infeasible, failed = counts[SolveStatus.INFEASIBLE], counts[SolveStatus.FAILED]
        if not counts[SolveStatus.SOLVED]:
            reason, _ = Counter(outcome.message for outcome in outcomes).most_common(1)[0]
            raise DCVError(
                f"Plant '{plant.name}': none of the {len(outcomes)} {purpose} scenarios was solved "
                f"({infeasible} infeasible, {failed} failed; mostly: {reason}). Check that the "
                "constraints can be met from the initial states within the horizon, or allow "
                "the solver more iterations."
            )
        multimodal = sum(len(outcome.modes) > 1 for outcome in outcomes)
        return SolveCounts(counts[SolveStatus.SOLVED], multimodal, infeasible, failed)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The samples, the solved scenarios that they come from, and the count of all tried."""

    samples: Samples
    scenarios: tuple[Scenario, ...]
    counts: SolveCounts


@dataclass(frozen=True)
class DatasetTask:
    """What a builder has to work with. The same seed must give the same dataset."""

    plant: Plant
    solver: OCPSolver
    window: Window
    seed: int
    workers: Workers


class DatasetBuilder(ABC):
    """Produces the samples that a model is fitted to."""

    @abstractmethod
    def build(self, task: DatasetTask) -> Dataset:
        """Build the dataset, with `task.window.along` for its windows."""
