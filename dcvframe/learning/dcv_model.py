"""The interface of what learns a DCV."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..data.recording import Samples
from ..execution.progress import progress
from ..plant.plant import Plant
from ..policy.branches import BranchDCV
from ..policy.dcv import DCV, Description
from ..policy.network_dcv import NetworkDCV
from ..signals.features import Features
from ..signals.window import Window
from .soap import Soap

_WARM_UP = 20  # iterations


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
        single_branch: Whether the optimal law is known to have no branches, so that any scatter
            in the samples comes from states that are not measured.
        many_modes: Whether the closed loop has shown that the law needs several branches.
        relaxed: Whether some inputs have a few allowed values, which the samples lie between. With
            a `BranchDCV` the policy chooses among them by a forecast, and otherwise it rounds.
        reach: Where moves are limited, gives for windows the least and the most that each scaled
            input can be, shape (n, 2, n_u). The policy cuts a root back to these.
        seconds: The most that fitting one network should take.
        previous: After more solves, what this model gave on the data so far.
        checkpoint: Keeps a picklable value under a name, in case the run is interrupted.
        resumed: What an earlier attempt at this same task kept last under each name.
    """

    samples: Samples
    features: Features
    rng: np.random.Generator
    log: Callable[[int, Mapping[str, float]], None]
    closed_loop_cost: Callable[[DCV], float]
    previous: DCV | None
    checkpoint: Callable[[str, Any], None]
    resumed: Mapping[str, Any]
    single_branch: bool = False
    many_modes: bool = False
    relaxed: bool = False
    reach: Callable[[Array], Array] | None = None
    seconds: float = math.inf


@dataclass(frozen=True, kw_only=True)
class TuningTask:
    """The closed-loop cost, with penalties for constraints, as a function of a DCV's weights.

    Attributes:
        weights: The matrices to start from, by name. What they mean is up to the DCV.
        iterations: How many steps to take.
        step_size: How far one step may move each weight without much harm.
        gradient: For weights and the number of an iteration, gives the mean cost on that
            iteration's batch of scenarios, and its gradient. The seed fixes each batch. Call it
            once for each iteration, in order.
        held_out_cost: The mean cost of weights on scenarios that are in no batch. The
            penalties adapt, so both costs can rise while the law improves.
        log: Records named values of a curve at a step.
        checkpoint: Keeps a picklable value under a name, in case the run is interrupted.
        resumed: What an earlier attempt at this same task kept last under each name.
    """

    weights: Mapping[str, Array]
    iterations: int
    step_size: float
    gradient: Callable[[Mapping[str, Array], int], tuple[float, Mapping[str, Array]]]
    held_out_cost: Callable[[Mapping[str, Array]], float]
    log: Callable[[int, Mapping[str, float]], None]
    checkpoint: Callable[[str, Any], None]
    resumed: Mapping[str, Any]

    def schedule(self, iteration: int) -> float:
        """The share of `step_size` to use: a linear warm-up, and then a cosine down to zero."""
        warm_up = min(1, (iteration + 1) / _WARM_UP)
        return warm_up * math.cos(math.pi / 2 * iteration / self.iterations) ** 2


class DCVModel(ABC):
    """Fits a DCV to samples.

    Loading a policy imports the model's module, so import training libraries inside `fit`.
    """

    @abstractmethod
    def fit(self, task: TrainingTask) -> DCV:
        """A DCV that is zero at the optimal inputs."""

    def tune(self, task: TuningTask) -> Mapping[str, Array]:
        """Weights with a lower closed-loop cost. Override it to descend in a way of your own."""
        weights, soap = task.weights, Soap()
        for iteration in progress("Tuning in closed loop", task.iterations, range(task.iterations)):
            cost, gradient = task.gradient(weights, iteration)
            weights = soap.step(weights, gradient, task.step_size * task.schedule(iteration))
            task.log(iteration, {"tuning_training_cost": cost})
        return weights

    def widened(self, task: TrainingTask) -> DCV:
        """The DCV to tune, in place of `task.previous`: one with more room, or that same one."""
        assert task.previous
        return task.previous

    def check(self, plant: Plant, window: Window) -> None:  # noqa: B027 (optional on purpose)
        """Raise `DCVError` if the model cannot work with these; called before any solving."""

    @staticmethod
    def restore(description: Description) -> DCV:
        """Rebuild a fitted DCV from `describe()`. Override it for a kind of your own."""
        kind = BranchDCV if "branches" in description.settings else NetworkDCV
        return kind.restore(description)
