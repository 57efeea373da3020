"""How a policy is tested."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..base import limits
from ..plant.scenarios import Sampling


@dataclass(frozen=True)
class EvaluationSettings:
    """The test scenarios, and what counts as good in them."""

    scenarios: Annotated[int, Field(gt=0, le=limits.SCENARIOS), "To draw, with infeasible ones"]
    sampling: Annotated[Sampling, "Only random scenarios give a confidence bound"]
    starts: Annotated[int, Field(gt=0, le=1000), "Initial guesses for each global optimum"]
    confidence: Annotated[float, Field(gt=0, lt=1), "Of the bound on the share that go well"]
    loss_limit: Annotated[PositiveFloat, "In percent; a scenario that loses less went well"]
    tolerance: Annotated[NonNegativeFloat, "A violation up to this, in its own unit, is none"]
    stress: Annotated[bool, "Also test with model mismatch, biased inputs, more noise and steps"]
    mpc: Annotated[
        bool | None, "Also solve at every step; null does where an estimate is uncertain"
    ]
    runs: Annotated[
        Annotated[int, Field(ge=0, le=10**9)] | None,
        "Without a solve; null takes a small share of the work, and 0 skips the verification",
    ] = None
