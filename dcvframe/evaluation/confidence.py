"""What the test scenarios prove about all others."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

from .performance import Performance
from .settings import EvaluationSettings


def least_share(successes: int, trials: int, confidence: float) -> float:
    """The exact one-sided lower bound on a probability, by Clopper and Pearson."""
    if successes == 0:
        return 0.0
    return float(betaincinv(successes, trials - successes + 1, 1 - confidence))


def confidence_bound(
    performance: Performance, settings: EvaluationSettings
) -> dict[str, Any] | None:
    """The share of feasible scenarios that keep every constraint and lose little, or keep them.

    None unless the scenarios are independent draws that the design never saw, and have a gap. A
    scenario whose optimum the solver failed to find counts against the policy.
    """
    reference = performance.reference
    independent = settings.sampling == "random" and reference.held_out
    if not independent or np.isnan(performance.typical_cost):
        return None
    kept = [run.keeps(settings.tolerance) for run in performance.runs]
    successes = int(np.sum((100 * performance.gaps < settings.loss_limit) & kept))
    trials = reference.counts.solved + reference.counts.failed
    return {
        "level_percent": 100 * settings.confidence,
        "loss_limit_percent": settings.loss_limit,
        "successes": successes,
        "trials": trials,
        "least_share_percent": 100 * least_share(successes, trials, settings.confidence),
        "kept": sum(kept),
        "least_kept_percent": 100 * least_share(sum(kept), trials, settings.confidence),
    }
