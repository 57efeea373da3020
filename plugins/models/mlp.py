"""The neural DCV, and the explicit policy that it is compared with."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dcvframe import DCVModel, Network, NetworkDCV, TrainingTask

from . import contrast, rows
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
        # These load SciPy and torch, which a policy that is only being run must do without.
        from .branches import rivals
        from .training import train

        examples = _examples(self, task)
        u, size = examples.u, task.features.size
        points = self.points * u.shape[1]
        pairs = rivals(examples.windows, u, examples.samples.mode)
        if self.loss == "local":
            data = rows.local_rows(examples)
        elif self.radius is None:
            offsets = contrast.territory(u, points, pairs, task.rng)
            data = rows.contrastive_rows(examples, offsets, self.tau, relative=True)
        else:
            offsets = contrast.ball(u, points, self.radius, task.rng)
            data = rows.contrastive_rows(examples, offsets, self.tau, relative=False)
        h = train(self, data, self.shortcut * self.tau * np.eye(u.shape[1], size), task, "h")
        cost = None
        if len(pairs):
            cost = train(self, rows.cost_rows(examples), np.zeros((1, size)), task, "cost_to_go")
        return NetworkDCV(h, positive_gain=self.loss == "contrastive", cost=cost)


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
    samples = task.samples[thin(scaled, first_steps, settings.samples, task.rng)]
    validation = held_out(samples, settings.validation, task.rng)
    return rows.Examples(samples, task.features, validation, settings.saturation)
