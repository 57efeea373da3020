"""The settings that every neural model shares."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dcvframe import Activation


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """See `conf/model/explicit.yaml`."""

    hidden: tuple[PositiveInt, ...]
    activation: Activation
    optimizer: Literal["lm", "adam"]
    epochs: PositiveInt
    tolerance: NonNegativeFloat
    learning_rate: PositiveFloat
    batch_size: PositiveInt
    samples: PositiveInt
    validation: Annotated[float, Field(ge=0, lt=1)]
    saturation: bool
