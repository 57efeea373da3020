"""All that a run found out."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..offline.dataset import Dataset
from .indices import DCVIndices
from .performance import Performance

METRICS_VERSION = 1


@dataclass(frozen=True, eq=False)
class Outcome:
    """The evidence for one policy.

    Attributes:
        performances: By role: "policy" and, if there is one, "baseline".
        models: The name of each role's model.
        seconds: How long each stage took.
    """

    name: str
    seed: int
    dataset: Dataset
    performances: Mapping[str, Performance]
    models: Mapping[str, str]
    indices: DCVIndices
    seconds: Mapping[str, float]

    @property
    def main(self) -> Performance:
        return self.performances["policy"]

    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`. A figure that is infinite or undefined is None."""
        reference, samples = self.main.reference, self.dataset.samples
        figures: dict[str, Any] = finite_or_none(
            {
                "format_version": METRICS_VERSION,
                "name": self.name,
                "seed": self.seed,
                **{
                    role: {"model": self.models[role], **performance.metrics()}
                    for role, performance in self.performances.items()
                },
                "optimum": {"mean_cost": float(self.main.optimal_costs.mean())},
                "indices": asdict(self.indices),
                "test": {**asdict(reference.counts), "held_out": reference.held_out},
                "dataset": {
                    **asdict(self.dataset.counts),
                    "samples": len(samples),
                    "digest": samples.digest,
                },
                "seconds": dict(self.seconds),
            }
        )
        return figures


def finite_or_none(value: Any) -> Any:
    """Nested dicts with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: finite_or_none(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
