"""How a policy is tested."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..base import limits
from ..plant.scenarios import Sampling


@dataclass(frozen=True)
class EvaluationSettings:
    """See `conf/config.yaml`."""

    scenarios: Annotated[int, Field(gt=0, le=limits.SCENARIOS)]
    sampling: Sampling
    starts: Annotated[int, Field(gt=0, le=1000)]
    confidence: Annotated[float, Field(gt=0, lt=1)]
    loss_limit: PositiveFloat
    tolerance: NonNegativeFloat
    stress: bool
    mpc: bool
