"""The settings that every neural model shares."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dcvframe import Activation, DCVError, DCVModel, Plant, Window

# Levenberg-Marquardt's matrix has this many squared.
MAX_PARAMETERS = {"lm": 10_000, "adam": 1_000_000}


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(DCVModel):
    """See `conf/model/explicit.yaml`."""

    hidden: Annotated[tuple[Annotated[int, Field(gt=0, le=1024)], ...], Field(max_length=16)]
    activation: Activation
    optimizer: Literal["lm", "adam"]
    epochs: PositiveInt
    tolerance: NonNegativeFloat
    learning_rate: PositiveFloat
    batch_size: PositiveInt
    samples: PositiveInt
    validation: Annotated[float, Field(ge=0, lt=1)]
    saturation: bool

    def check(self, plant: Plant, window: Window) -> None:
        sizes = window.size + window.n_u, *self.hidden, window.n_u
        count = sum((before + 1) * after for before, after in pairwise(sizes))
        if count > (limit := MAX_PARAMETERS[self.optimizer]):
            raise DCVError(
                f"The network has {count:,} parameters, and the limit for {self.optimizer} is "
                f"{limit:,}; reduce model.hidden or window.length, or use model.optimizer=adam."
            )
