"""Whether the exported C controls the plant as well as the policy does in Python."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..evaluation.performance import Performance, evaluate
from ..execution.workers import Workers
from ..policy.policy import Policy
from .exported_c import ExportedC

_NO_VIOLATION = 1e-6
# The loss that rounding may add, in points or as a share of Python's; where it is hardly seen, and
# where it spoils the policy. Without a closed loop, the same for an input's error, in its range.
_UNSEEN, _SPOILT = (0.005, 0.15), (0.1, 0.25)
_UNSEEN_ERROR, _SPOILT_ERROR = 1e-3, 1e-2


@dataclass(frozen=True)
class Comparison:
    """`figures` has, by its label, each one for Python and for the C. `flaw` is empty if none.

    It is `close` if the difference is hardly seen.
    """

    basis: str
    figures: dict[str, tuple[float, float]]
    flaw: str
    close: bool


def in_closed_loop(python: Performance, c: ExportedC) -> Comparison:
    own = evaluate(c, python.reference, Workers())
    both = python.metrics(), own.metrics()
    kind = "first input's error" if np.isnan(python.typical_cost) else "gap"
    figures = {f"{kind}, %": (python.loss_percent, own.loss_percent)}
    figures["failed runs"] = both[0]["failed_runs"], both[1]["failed_runs"]
    flaws = ["more runs fail"] * (both[1]["failed_runs"] > both[0]["failed_runs"])
    for name, amount in both[1]["violations"].items():
        before = both[0]["violations"].get(name, 0.0)
        figures[f"worst violation: {name}"] = before, amount
        if not amount <= _NO_VIOLATION + (1 + _SPOILT[1]) * before:
            flaws.append(f"it breaks '{name}' by {amount:.3g}")

    def is_within(points: float, share: float) -> bool:
        return own.loss_percent <= python.loss_percent + max(points, share * python.loss_percent)

    if not is_within(*_SPOILT):
        flaws.append(f"its {kind} is {own.loss_percent:.3g} %, not {python.loss_percent:.3g} %")
    basis = f"In closed loop, on {len(own.runs)} test scenarios:"
    return Comparison(basis, figures, "; ".join(flaws), not flaws and is_within(*_UNSEEN))


def in_a_replay(policy: Policy, c: ExportedC, example: Array) -> Comparison:
    """Both read one recorded run, and the C is told that Python's inputs were applied."""
    policy.reset()
    c.reset()
    span, error = np.subtract(policy.ports.upper_bounds, policy.ports.lower_bounds), 0.0
    for y in example:
        u = policy.step(y).u
        error = float(np.max([error, *np.abs(c.step(y).u - u) / span]))
        c.applied(u)
    basis = "NO CLOSED LOOP WAS RUN, since the policy's folder holds no plant. On one recorded run:"
    flaw = "" if error <= _SPOILT_ERROR else f"an input is off by {100 * error:.3g} % of its range"
    figures = {"worst difference, % of range": (0.0, 100 * error)}
    return Comparison(basis, figures, flaw, error <= _UNSEEN_ERROR)
