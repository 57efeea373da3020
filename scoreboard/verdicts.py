"""Whether a row's result meets its targets, and whether it is worse than the stored one."""

import math

from .rows import TOLERANCE

# The figures that a row may limit, by their names in `Row` and in a result.
LIMITED = {
    "gap": "gap ≤ {:g} %",
    "worst": "worst ≤ {:g} %",
    "cost": "mean cost ≤ {:g}",
    "above_mpc": "gap ≤ MPC's + {:g}",
    "times_mpc": "cost ≤ {:g} × MPC's",
}
# A figure is worse above factor × stored + margin. The machine's speed drifts by a third.
_WORSE = {"gap": (1.1, 0.001), "violation": (1.1, TOLERANCE), "seconds": (4 / 3, 2)}


def limits(row):
    """Give the row's own limits, by the figures' names."""
    return {name: getattr(row, name) for name in LIMITED if getattr(row, name) is not None}


def missed(row, result):
    """List each target that the result misses."""
    if "problem" in result:
        return [result["problem"]]
    if "stopped" in result:
        return [f"no design within {result['seconds'] / 60:g} core-minutes"]
    found = [
        LIMITED[name].format(limit)
        for name, limit in limits(row).items()
        if _figure(result, name) > limit
    ]
    found += ["every run finishes"] * bool(result["failed_runs"])
    found += ["the constraints"] * (_figure(result, "violation") > TOLERANCE)
    return found + ["no solve fails"] * bool(row.all_solved and result["failed_solves"])


def worse(result, stored):
    """List the figures that are worse than the stored ones."""
    return [
        name
        for name, (factor, margin) in _WORSE.items()
        if _figure(result, name) > factor * max(_figure(stored, name), 0) + margin
    ]


def _figure(result, name):
    """One that is missing or has no value is the worst possible."""
    return math.inf if result.get(name) is None else result[name]
