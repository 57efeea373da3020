"""The settings that every neural model shares."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dcvframe import (
    DCV,
    Activation,
    Array,
    BranchDCV,
    DCVError,
    DCVModel,
    Network,
    NetworkDCV,
    Plant,
    TrainingTask,
    TuningTask,
    Window,
    decided,
)

# Levenberg-Marquardt's matrix has this many squared.
MAX_PARAMETERS = {"lm": 10_000, "adam": 1_000_000, "soap": 1_000_000}
_NARROW, _WIDE, _UNITS_FOR_AN_INPUT = 16, 48, 6
_FEW_SAMPLES, _MANY_SAMPLES = 3000, 24_000
_BATCHES, _ADAM_BATCH = 32, 1024  # in an epoch of SOAP, and samples
_EPOCHS, _FOR_NEW_JUMPS = 80, 240
_MOST_SECONDS = 12  # for Levenberg-Marquardt, unless it is asked for
_CLEARLY = 0.05  # of the closed loop's cost
_Width = Annotated[int, Field(gt=0, le=1024)]


def seconds_for_lm(parameters: int, rows: int) -> float:
    """Of one iteration, on a typical core."""
    return 5e-3 + rows * parameters * (1e-8 + 2e-11 * parameters) + 2e-11 * parameters**3


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(DCVModel):
    """A multilayer perceptron and its training. What is null is chosen for the problem."""

    hidden: Annotated[
        Annotated[tuple[_Width, ...], Field(max_length=16)] | None,
        "The width of each hidden layer; null is two of 16, and 48 or more if those do not do",
    ]
    activation: Annotated[Activation, "Of the hidden layers"]
    optimizer: Annotated[
        Literal["lm", "adam", "soap"] | None,
        "Levenberg-Marquardt, Adam or SOAP; null takes the first if it is quick, or else the last",
    ]
    epochs: Annotated[
        PositiveInt | None,
        "The most epochs, or iterations of `lm`; null is 80, or 240 for a new law that jumps",
    ]
    tolerance: Annotated[NonNegativeFloat, "The scaled RMS error at which training ends"]
    learning_rate: Annotated[PositiveFloat, "For `adam` and `soap`; it falls along a cosine"]
    batch_size: Annotated[PositiveInt | None, "For `adam` and `soap`"]
    samples: Annotated[PositiveInt | None, "Kept after thinning, and at least three for each run"]
    validation: Annotated[float, Field(ge=0, lt=1), "The share held out to pick the best epoch"]
    saturation: Annotated[bool, "Treat an input on its bound as an inequality"]

    def settled(self, task: TrainingTask, *, jumps: bool) -> Self:
        """With a value for each null. A law that `jumps` needs a larger network and more data."""
        window, optimizer, earlier = task.features.window, self.optimizer, _law_of(task.previous)
        hidden, epochs = self.hidden, self.most_epochs
        if hidden is None and earlier:
            hidden = tuple(len(each) for each in earlier.biases[:-1])
        if optimizer is None:
            rows = window.n_u * min(self.samples or _FEW_SAMPLES, len(task.samples))
            size = _parameters(window, (_NARROW,) * 2 if hidden is None else hidden)
            seconds = epochs * seconds_for_lm(size, rows)
            optimizer = "soap" if jumps or self.batch_size or seconds > _MOST_SECONDS else "lm"
            slow = f"Levenberg-Marquardt takes up to {seconds:.0f} s"
            reason = "a batch size is set" if self.batch_size else slow
            decided("optimizer", optimizer, "the law jumps" if jumps else reason)
        if hidden is None:
            hidden = (_NARROW,) * 2 if optimizer == "lm" else (_wide(window),) * (2 + jumps)
            decided("network", _described(hidden), f"that suits {optimizer}")
        if self.epochs is None and jumps and not earlier and optimizer != "lm":
            epochs = _FOR_NEW_JUMPS
            decided("epochs", str(epochs), "the places of jumps are learned slowly")
        samples = self.samples or (_FEW_SAMPLES if optimizer == "lm" else _MANY_SAMPLES)
        batch = math.ceil(min(samples, len(task.samples)) / _BATCHES)
        batch = self.batch_size or (batch if optimizer == "soap" else _ADAM_BATCH)
        chosen: Any = {"hidden": hidden, "optimizer": optimizer, "samples": samples}
        return replace(self, **chosen, batch_size=batch, epochs=epochs)

    @property
    def most_epochs(self) -> int:
        return self.epochs or _EPOCHS

    @property
    def briefly(self) -> Self:
        return replace(self, epochs=max(1, self.most_epochs // 2))

    def widened(self, task: TrainingTask) -> DCV:
        """A new network, since Levenberg-Marquardt can leave weights too large to descend from.

        If that controls the plant clearly worse, the old one gets more units instead.
        """
        law, width = _law_of(task.previous), _wide(task.features.window)
        if self.hidden is not None or self.optimizer or not law or len(law.biases[0]) >= width:
            return super().widened(task)
        wide = replace(self.briefly, hidden=(width,) * 2, optimizer="soap")
        new, reason = wide.fit(replace(task, previous=None)), "descent can use more"
        if isinstance(task.previous, NetworkDCV):
            grown = replace(task.previous, h=_with_more_units(law, width, task.rng))
            cost = task.closed_loop_cost(grown)
            if task.closed_loop_cost(new) > cost + _CLEARLY * abs(cost):
                new, reason = grown, f"{reason}; they were added, since a new network does worse"
        decided("network", _described((width,) * 2), reason)
        return new

    def tune(self, task: TuningTask) -> dict[str, Array]:
        from .descent import descend  # a policy that is only being run must do without torch

        return descend(task)

    def check(self, plant: Plant, window: Window) -> None:
        count, optimizer = _parameters(window, self.hidden or ()), self.optimizer or "soap"
        if count > (limit := MAX_PARAMETERS[optimizer]):
            raise DCVError(
                f"The network has {count:,} parameters, and the limit for {optimizer} is "
                f"{limit:,}; reduce model.hidden or window.length, or use model.optimizer=soap."
            )


def _with_more_units(network: Network, width: int, rng: np.random.Generator) -> Network:
    """The same function, since the old units do not yet read the new ones."""
    weights, biases, read = [], [], np.abs(network.weights[0]).sum(axis=0) > 0
    for old, bias in zip(network.weights, network.biases, strict=True):
        more = 0 if bias is network.biases[-1] else width - len(bias)
        new = rng.normal(0, 1 / np.sqrt(read.sum() or 1), (more, len(read))) * read
        weights.append(np.vstack([np.pad(old, [(0, 0), (0, len(read) - old.shape[1])]), new]))
        biases.append(np.append(bias, rng.uniform(-0.5, 0.5, more)))
        read = np.ones(width, bool)
    return replace(network, weights=tuple(weights), biases=tuple(biases))


def _wide(window: Window) -> int:
    return max(_WIDE, _UNITS_FOR_AN_INPUT * window.n_u)


def _described(hidden: Any) -> str:
    return f"layers of {', '.join(map(str, hidden))}"


def _parameters(window: Window, hidden: tuple[int, ...]) -> int:
    sizes = window.size + window.n_u, *hidden, window.n_u
    return sum((before + 1) * after for before, after in pairwise(sizes))


def _law_of(dcv: DCV | None) -> Network | None:
    return (
        dcv.heads if isinstance(dcv, BranchDCV) else dcv.h if isinstance(dcv, NetworkDCV) else None
    )
