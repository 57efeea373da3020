"""Telling how often a policy loses much, from many runs that have no optimum."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..evaluation.performance import Performance

_LARGE = 0.1  # of a typical cost
_ASTRAY = 10  # times the range of the optimal costs, above the highest


class Costs(NamedTuple):
    """Of the runs of the solved scenarios and of the others; NaN for one that breaks a limit."""

    solved: Array
    others: Array

    def least(self, earlier: "Costs | None") -> "Costs":
        return Costs(*map(np.fmin, self, earlier)) if earlier else self


def rare_loss(costs: Costs, least: Costs, solved: Performance) -> float:
    """In points of the gap: how much more of large regret the others have than the solved runs.

    A regret is a run's cost above the `least` of any candidate in its scenario, or above all that
    an optimum could cost. A few solved scenarios hold too many or too few of the runs that take a
    wrong branch or go astray, and this corrects their gap for that.
    """
    typical, optima = solved.typical_cost, solved.optimal_costs
    if not (len(costs.others) and typical > 0):
        return 0.0
    ceiling = optima.max() + _ASTRAY * max(float(np.ptp(optima)), typical)
    few, many = (
        np.fmax(own - np.fmin(lowest + _LARGE * typical, ceiling), 0).mean()
        for own, lowest in zip(costs, least, strict=True)
    )
    return 100 * float(many - few) / typical
