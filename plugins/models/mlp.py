"""The neural DCV, and the explicit policy that it is compared with."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dcvframe import DCVModel, Network, NetworkDCV, TrainingTask

from . import rows
from .branches import find_branches
from .contrast import ball, territory
from .selection import held_out, thin
from .settings import NetworkSettings


@dataclass(frozen=True, kw_only=True)
class MLP(NetworkSettings, DCVModel):
    """c = h(u, window) as a multilayer perceptron. See `conf/model/mlp.yaml`."""

    loss: Literal["contrastive", "local"]
    shortcut: bool
    tau: PositiveFloat
    points: PositiveInt
    radius: PositiveFloat | None

    def fit(self, task: TrainingTask) -> NetworkDCV:
        from .training import train  # a policy that is only being run must do without torch

        examples = _examples(self, task)
        n_u, size = task.features.window.n_u, task.features.size
        if self.loss == "local":
            data = rows.local_rows(examples)
        else:
            points = (
                territory(examples.branches, self.points * n_u, task.rng)
                if self.radius is None
                else ball(examples.u, self.points * n_u, self.radius, task.rng)
            )
            data = rows.contrastive_rows(examples, points.u, points.weight, self.tau)
        h = train(self, data, self.shortcut * self.tau * np.eye(n_u, size), task, "h")
        cost = None
        if len(examples.branches.rivals):
            data = rows.cost_rows(examples, task.rng)
            cost = train(self, data, np.zeros((1, size)), task, "cost_to_go")
        if self.loss == "local":
            return NetworkDCV(h, positive_gain=False, cost=cost)
        return NetworkDCV(h, positive_gain=True, cost=cost, trained_gain=self.tau)


@dataclass(frozen=True, kw_only=True)
class Explicit(NetworkSettings, DCVModel):
    """u = π(window) by least squares, written as c = u − π. See `conf/model/explicit.yaml`."""

    def fit(self, task: TrainingTask) -> NetworkDCV:
        from .training import train

        window, size = task.features.window, task.features.size
        data = rows.explicit_rows(_examples(self, task))
        law = train(self, data, np.zeros((window.n_u, window.size)), task, "law")
        weights = [law.weights[0] @ np.eye(window.size, size, window.n_u), *law.weights[1:]]
        h = Network(
            (*weights[:-1], -weights[-1]),
            (*law.biases[:-1], -law.biases[-1]),
            np.eye(window.n_u, size),
            law.activation,
        )
        return NetworkDCV(h, positive_gain=True)


def _examples(settings: NetworkSettings, task: TrainingTask) -> rows.Examples:
    """The first use of the task's generator, so that both models get the same samples."""
    scaled = task.features.window_scaling.scale(task.samples.windows)
    first_steps = np.flatnonzero(task.samples.step == 0)
    kept = thin(scaled, first_steps, settings.samples, task.rng)
    samples = task.samples[kept]
    branches = find_branches(
        scaled[kept], task.features.input_scaling.scale(samples.u), samples.mode
    )
    # Only the samples beside a jump say where it is, so they are needed for training.
    validation = held_out(samples, settings.validation, branches.jumps.ravel(), task.rng)
    return rows.Examples(samples, task.features, branches, validation, settings.saturation)
