"""The interface of what learns a DCV."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..runtime.dcv import DCV, Description
from ..runtime.features import Features
from ..runtime.network import NetworkDCV
from ..runtime.window import Window
from .recording import Samples


@dataclass(frozen=True)
class TrainingTask:
    """What a model has to work with.

    Attributes:
        samples: All the training data, in plant units.
        features: Turns inputs and windows into the DCV's scaled arguments.
        rng: The only source of randomness to use.
        log: Records named values of a training curve at a step.
        closed_loop_cost: A DCV's mean cost on a few training scenarios (infinite if a run
            fails), for models that tune a controller.
    """

    samples: Samples
    features: Features
    rng: np.random.Generator
    log: Callable[[int, Mapping[str, float]], None]
    closed_loop_cost: Callable[[DCV], float]


class DCVModel(ABC):
    """Fits a DCV to samples.

    Loading a policy imports the model's module, so import training libraries inside `fit`.
    """

    @abstractmethod
    def fit(self, task: TrainingTask) -> DCV:
        """A DCV that is zero at the optimal inputs."""

    def check(self, window: Window) -> None:  # noqa: B027 (optional on purpose)
        """Raise `DCVError` if the model cannot work with this window; called before any solving."""

    @staticmethod
    def restore(description: Description) -> DCV:
        """Rebuild a fitted DCV from `describe()`. Override it unless `fit` gives a `NetworkDCV`."""
        return NetworkDCV.restore(description)
