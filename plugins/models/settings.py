"""The settings that every neural model shares."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dcvframe import Activation, Array, DCVError, DCVModel, Plant, TrainingTask, TuningTask, Window

# Levenberg-Marquardt's matrix has this many squared.
MAX_PARAMETERS = {"lm": 10_000, "adam": 1_000_000}
_BATCH, _STEPS_FOR_AN_EPOCH = 384, 200
_SIGNALS_OF_A_BATCH, _STEPS_OF_A_BATCH = 10, 100
_MANY_SIGNALS, _MOST_WORK = 16, 2e10  # the second in operations of an iteration
_UNITS_FOR_AN_INPUT = 6
_Width = Annotated[int, Field(gt=0, le=1024)]


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(DCVModel):
    """A multilayer perceptron and its training."""

    hidden: Annotated[tuple[_Width, ...], Field(max_length=16), "The width of each hidden layer"]
    activation: Annotated[Activation, "Of the hidden layers"]
    optimizer: Annotated[Literal["lm", "adam"], "Levenberg-Marquardt or Adam"]
    epochs: Annotated[PositiveInt, "The most epochs; for `lm`, iterations"]
    tolerance: Annotated[NonNegativeFloat, "The scaled RMS error at which training ends"]
    learning_rate: Annotated[PositiveFloat, "For `adam`; it falls to zero along a cosine"]
    batch_size: Annotated[PositiveInt, "For `adam`"]
    samples: Annotated[PositiveInt, "Kept after thinning, and at least three for each run"]
    validation: Annotated[float, Field(ge=0, lt=1), "The share held out to pick the best epoch"]
    saturation: Annotated[bool, "Treat an input on its bound as an inequality"]

    def is_too_large(self, task: TrainingTask) -> bool:
        """Whether the plant has so many signals that Levenberg-Marquardt would take minutes.

        A long batch with several signals has more in its law than so small a network can hold.
        """
        window = task.features.window
        work = self._parameters(window) ** 2 * window.n_u * min(self.samples, len(task.samples))
        many = window.size > _MANY_SIGNALS and work > _MOST_WORK
        long = window.size >= _SIGNALS_OF_A_BATCH and window.max_age >= _STEPS_OF_A_BATCH
        return self.optimizer == "lm" and (many or long)

    def enlarged(self, task: TrainingTask) -> Self:
        """For many jumps or signals: a larger network on more samples, in a set number of steps.

        Levenberg-Marquardt would be too slow at this size. Training again takes half as long.
        """
        kept, again = min(len(task.samples), 12 * self.samples), task.previous is not None
        least = _UNITS_FOR_AN_INPUT * task.features.window.n_u * self.is_too_large(task)
        widths = [max(3 * width, least) for width in self.hidden] or [48]
        steps = _STEPS_FOR_AN_EPOCH * self.epochs / (1 + again)
        larger: Any = {"hidden": (*widths, widths[-1]), "samples": kept, "optimizer": "adam"}
        epochs = max(1, round(steps / math.ceil(kept / _BATCH)))
        rate = self.learning_rate / (2 + 2 * again)
        return replace(self, **larger, batch_size=_BATCH, epochs=epochs, learning_rate=rate)

    def tune(self, task: TuningTask) -> dict[str, Array]:
        from .descent import descend  # a policy that is only being run must do without torch

        return descend(task)

    def check(self, plant: Plant, window: Window) -> None:
        if (count := self._parameters(window)) > (limit := MAX_PARAMETERS[self.optimizer]):
            raise DCVError(
                f"The network has {count:,} parameters, and the limit for {self.optimizer} is "
                f"{limit:,}; reduce model.hidden or window.length, or use model.optimizer=adam."
            )

    def _parameters(self, window: Window) -> int:
        sizes = window.size + window.n_u, *self.hidden, window.n_u
        return sum((before + 1) * after for before, after in pairwise(sizes))
