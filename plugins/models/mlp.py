"""The neural DCV, and the explicit policy that it is compared with."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from dcvframe import (
    Array,
    BranchDCV,
    DCVError,
    Network,
    NetworkDCV,
    Plant,
    TrainingTask,
    Window,
    decided,
)

from . import rows
from .branches import find_branches
from .contrast import ball, within_branch
from .selection import held_out, thin
from .settings import NetworkSettings

_BRANCHES = 4
_Count = Annotated[int, Field(ge=0, le=16)]


@dataclass(frozen=True, kw_only=True)
class MLP(NetworkSettings):
    """c = h(u, window) as a multilayer perceptron."""

    loss: Annotated[Literal["contrastive", "local"], "What h is fitted with"]
    shortcut: Annotated[bool, "h = τu + network, so that the network has only the law to learn"]
    tau: Annotated[PositiveFloat, "The gain that the contrastive loss asks for"]
    points: Annotated[PositiveInt, "Contrastive points for each sample and input"]
    radius: Annotated[PositiveFloat | None, "Of their ball; null keeps clear of other branches"]
    branches: Annotated[
        _Count | None,
        "Roots that a network gives; null takes 1, and 4 if the closed loop needs them",
    ] = None

    def fit(self, task: TrainingTask) -> NetworkDCV | BranchDCV:
        usual = max(_BRANCHES * (task.many_modes and self.optimizer != "lm"), int(task.relaxed))
        count = usual if self.branches is None else self.branches
        if count and task.features.forecast:
            count = 0
            decided("heads", "none", "h reads a forecast, so its roots have to be searched for")
        settled = self.settled(task, jumps=count > 1)
        return settled._fit_branches(task, count) if count else settled._fit_h(task)

    def check(self, plant: Plant, window: Window) -> None:
        super().check(plant, window)
        if self.optimizer == "lm" and (self.branches or 0) > 1:
            raise DCVError(
                f"Levenberg-Marquardt cannot train model.branches={self.branches}. Leave out "
                "model.optimizer, or set it to soap or adam."
            )

    def _fit_h(self, task: TrainingTask) -> NetworkDCV:
        from .training import train  # a policy that is only being run must do without torch

        examples = _examples(self, task)
        if self._has_one_root(task, examples):
            return _fit_law(self, task, examples, "h", self.tau)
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

    def _has_one_root(self, task: TrainingTask, examples: rows.Examples) -> bool:
        """With no other branch, h = τ (u − π) fits the contrastive loss best, so π is enough."""
        previous, n_u = cast(NetworkDCV | None, task.previous), task.features.window.n_u
        usual = self.loss == "contrastive" and self.shortcut and self.radius is None
        return (
            (usual and self.branches is None and not task.features.forecast)
            and not len(examples.branches.opposites)
            and not (previous and previous.h.weights[0][:, :n_u].any())
        )

    def _fit_branches(self, task: TrainingTask, count: int) -> BranchDCV:
        from .training import train

        alone, n_u = count == 1, task.features.window.n_u  # one head needs no gate
        examples, previous = _examples(self, task), cast(BranchDCV | None, task.previous)
        previous = previous and replace(previous, heads=previous.gates or previous.heads)
        columns, (value_rows, least, span) = _context(task), rows.value_rows(examples)
        head_rows = replace(rows.explicit_rows(examples), heads=0 if alone else count)
        outputs = count * (n_u + 1)
        networks = []
        for name, how, data, trained, kept in (
            ("heads", self, head_rows, outputs - alone, outputs),
            ("value", self.briefly, value_rows, 1, 1),
        ):
            start = None
            if previous:
                start = _reading(_resized(getattr(previous, name), trained), columns.T)
            found = train(how, data, np.zeros((trained, len(columns))), task, name, start)
            networks.append(_reading(_resized(found, kept), columns))
        return BranchDCV(networks[0], networks[1], count, least, span)


@dataclass(frozen=True, kw_only=True)
class Explicit(NetworkSettings):
    """u = π(window) by least squares, written as c = u − π."""

    def fit(self, task: TrainingTask) -> NetworkDCV:
        settings = self.settled(task, jumps=task.many_modes)
        return _fit_law(settings, task, _examples(settings, task), "law", 1)


def _fit_law(
    settings: NetworkSettings, task: TrainingTask, examples: rows.Examples, label: str, gain: float
) -> NetworkDCV:
    """h = gain (u − π(window))."""
    from .training import train

    n_u, columns, start = task.features.window.n_u, _context(task), None
    if task.previous is not None:
        start = _reading(cast(NetworkDCV, task.previous).h, columns.T).times(-1 / gain)
    none = np.zeros((n_u, len(columns)))
    law = train(settings, rows.explicit_rows(examples), none, task, label, start, patient=False)
    shortcut = gain * np.eye(n_u, task.features.size)
    h = replace(_reading(law, columns).times(-gain), shortcut=shortcut)
    return NetworkDCV(h, positive_gain=True)


def _context(task: TrainingTask) -> Array:
    """The matrix that picks the window's columns from z."""
    return np.eye(task.features.size)[task.features.context_columns]


def _reading(network: Network, columns: Array) -> Network:
    """`mlp(columns @ z)`, with no shortcut."""
    weights = (network.weights[0] @ columns, *network.weights[1:])
    none = np.zeros((len(weights[-1]), columns.shape[1]))
    return Network(weights, network.biases, none, network.activation)


def _resized(network: Network, outputs: int) -> Network:
    """With its first `outputs`, or with more that are zero."""
    pick = np.eye(outputs, len(network.biases[-1]))
    weights, biases = ((*e[:-1], pick @ e[-1]) for e in (network.weights, network.biases))
    return replace(network, weights=weights, biases=biases, shortcut=pick @ network.shortcut)


def _examples(settings: NetworkSettings, task: TrainingTask) -> rows.Examples:
    """The first use of the task's generator, so that both models get the same samples."""
    scaled = task.features.context(task.samples.windows)
    first_steps = np.flatnonzero(task.samples.step == 0)
    kept = thin(scaled, first_steps, max(settings.samples or 0, 3 * len(first_steps)), task.rng)
    samples = task.samples[kept]
    u = task.features.input_scaling.scale(samples.u)
    branches = find_branches(scaled[kept], u, samples.mode, single=task.single_branch)
    # Only the samples beside a jump say where it is, so they are needed for training.
    validation = held_out(samples, settings.validation, branches.jumps.ravel(), task.rng)
    reach = task.reach(samples.windows) if task.reach else None
    return rows.Examples(samples, task.features, branches, validation, settings.saturation, reach)
