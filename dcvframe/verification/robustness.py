"""What designing for errors of the model has cost and gained."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..evaluation.performance import Performance, evaluate
from ..plant.model_errors import ModelErrors
from ..plant.scenarios import random_stream
from ..policy.policy import Policy
from .bench import Bench
from .tolerances import tolerances

_STARTS, _DRAWS = 4, 4  # for the tolerances; of errors, for each test scenario


def price_of_robustness(
    bench: Bench, tested: Performance, nominal: Policy, errors: ModelErrors
) -> dict[str, Any]:
    """Of the `tested` policy, and of the `nominal` one from which it was made."""
    plain = evaluate(nominal, tested.reference, bench.workers)
    both: Mapping[str, Any] = {"with": (bench.policy, tested), "without": (nominal, plain)}
    figures = {
        name: _figures(replace(bench, policy=policy), found, errors)
        for name, (policy, found) in both.items()
    }
    return {**figures, "improved": nominal is not bench.policy}


def _figures(bench: Bench, tested: Performance, errors: ModelErrors) -> dict[str, Any]:
    scenarios = tested.reference.scenarios
    exact = bench.cases(scenarios, "test scenario {}")
    runs = bench.runs(errors.added(scenarios * _DRAWS, random_stream(bench.seed, "test errors")))
    losses = np.array([each.cost for each in runs]) - [each.run.cost for each in exact] * _DRAWS
    starts = list(filter(bench.keeps, exact))[:_STARTS]
    return {
        "gap_percent": 100 * tested.gap,
        "runs": len(runs),
        "dearer_percent": 100 * float(losses.mean()) / tested.typical_cost,
        "broken": sum(not each.keeps(bench.settings.tolerance) for each in runs),
        "tolerances": tolerances(bench, starts) if starts else None,
    }
