"""The neural DCV, and the explicit policy that it is compared with."""

from dataclasses import dataclass
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dcvframe import Array, Network, NetworkDCV, TrainingTask

from . import rows
from .branches import find_branches
from .contrast import ball, within_branch
from .selection import held_out, thin
from .settings import NetworkSettings


@dataclass(frozen=True, kw_only=True)
class MLP(NetworkSettings):
    """c = h(u, window) as a multilayer perceptron."""

    loss: Annotated[Literal["contrastive", "local"], "What h is fitted with"]
    shortcut: Annotated[bool, "h = τu + network, so that the network has only the law to learn"]
    tau: Annotated[PositiveFloat, "The gain that the contrastive loss asks for"]
    points: Annotated[PositiveInt, "Contrastive points for each sample and input"]
    radius: Annotated[PositiveFloat | None, "Of their ball; null keeps clear of other branches"]

    def fit(self, task: TrainingTask) -> NetworkDCV:
        from .training import train  # a policy that is only being run must do without torch

        examples = _examples(self, task)
        n_u, size = task.features.window.n_u, task.features.size
        if self.loss == "local":
            data = rows.local_rows(examples)
        else:
            points = (
                within_branch(examples.branches, self.points * n_u, task.rng)
                if self.radius is None
                else ball(examples.u, self.points * n_u, self.radius, task.rng)
            )
            data = rows.contrastive_rows(examples, points.u, points.weight, self.tau)
        previous = cast(NetworkDCV | None, task.previous)
        shortcut = self.shortcut * self.tau * np.eye(n_u, size)
        h = train(self, data, shortcut, task, "h", previous.h if previous else None)
        cost = None
        if len(examples.branches.opposites):
            data = rows.cost_rows(examples, task.rng)
            start = previous.cost if previous else None
            cost = train(self, data, np.zeros((1, size)), task, "cost_to_go", start)
        if self.loss == "local":
            return NetworkDCV(h, positive_gain=False, cost=cost)
        return NetworkDCV(h, positive_gain=True, cost=cost, trained_gain=self.tau)


@dataclass(frozen=True, kw_only=True)
class Explicit(NetworkSettings):
    """u = π(window) by least squares, written as c = u − π."""

    def fit(self, task: TrainingTask) -> NetworkDCV:
        from .training import train

        n_u, size = task.features.window.n_u, task.features.size
        columns = np.eye(task.features.window.size, size, n_u)  # where the window lies in z
        data, start = rows.explicit_rows(_examples(self, task)), None
        none = np.zeros((n_u, len(columns)))
        if task.previous:
            start = _negated(cast(NetworkDCV, task.previous).h, columns.T, none)
        law = train(self, data, none, task, "law", start)
        return NetworkDCV(_negated(law, columns, np.eye(n_u, size)), positive_gain=True)


def _negated(network: Network, columns: Array, shortcut: Array) -> Network:
    """`shortcut @ z − mlp(columns @ z)`."""
    weights = [network.weights[0] @ columns, *network.weights[1:]]
    biases = (*network.biases[:-1], -network.biases[-1])
    return Network((*weights[:-1], -weights[-1]), biases, shortcut, network.activation)


def _examples(settings: NetworkSettings, task: TrainingTask) -> rows.Examples:
    """The first use of the task's generator, so that both models get the same samples."""
    scaled = task.features.window_scaling.scale(task.samples.windows)
    first_steps = np.flatnonzero(task.samples.step == 0)
    kept = thin(scaled, first_steps, max(settings.samples, 3 * len(first_steps)), task.rng)
    samples = task.samples[kept]
    u = task.features.input_scaling.scale(samples.u)
    branches = find_branches(scaled[kept], u, samples.mode, single=task.single_branch)
    # Only the samples beside a jump say where it is, so they are needed for training.
    validation = held_out(samples, settings.validation, branches.jumps.ravel(), task.rng)
    return rows.Examples(samples, task.features, branches, validation, settings.saturation)
