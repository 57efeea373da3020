"""A run's metrics in plain words."""

import math
from collections.abc import Mapping
from typing import Any

from .tables import number


def verdict(metrics: Mapping[str, Any]) -> list[str]:
    """How good the policy is, how sure that is, and what to try if it is not good enough."""
    policy, test = metrics["policy"], metrics["test"]
    if "optimum" not in metrics:
        return [
            f"On {test['samples']} held-out rows, the policy's inputs are off by "
            f"{number(policy['input_error_percent'], 2)} % of their range on average.",
            "No closed loop was run, since the plant has no equations. A small error here does "
            "not show that the loop is stable or keeps any constraint.",
        ]
    lines = [f"{_cost(policy, test['solved'])} {_constraints(metrics)}".strip()]
    if bound := metrics["confidence"]:
        lines.append(
            f"With {bound['level_percent']:g} % confidence, at least "
            f"{math.floor(10 * bound['least_share_percent']) / 10:g} % of feasible scenarios keep "
            f"every constraint and lose under {bound['loss_limit_percent']:g} % "
            f"({bound['successes']} of {bound['trials']} did)."
        )
    elif policy["gap_percent"] is not None:
        lines.append("There is no confidence bound: that takes random, held-out test scenarios.")
    stressed = [each["worst_violation"] for each in (metrics["stress"] or {}).values()]
    if (worst := max(filter(None, stressed), default=0)) > max(
        test["tolerance"], policy["worst_violation"] or 0
    ):
        lines.append(
            f"With mismatch or more noise, it breaks a constraint by up to {number(worst, 2)}."
        )
    if (validation := metrics.get("validation")) and not validation["reached"]:
        lines.append(
            f"The target of {validation['target_percent']:g} % was missed: the validation "
            f"scenarios give {number(validation['score'], 2)} % (rounds of refinement: "
            f"{validation['rounds']}). {_advice(metrics)}"
        )
    return lines


def notes(metrics: Mapping[str, Any]) -> list[str]:
    """Where the figures come from, and what a reader must not miss."""
    lines = [
        f"{label} scenarios: {counts['solved']} solved ({counts['multimodal']} with several "
        f"modes), {counts['infeasible']} infeasible, {counts['failed']} failed."
        for label, key in (("Training", "dataset"), ("Test", "test"))
        if (counts := metrics.get(key, {})).get("solved")
    ]
    if not metrics["test"].get("held_out", True):
        lines.append(
            "Every test scenario is also a training one, so these figures are not held out. Give "
            "the plant a range of initial states, a disturbance or noise."
        )
    if (counted := metrics["test"].get("counted_steps")) != metrics["test"].get("steps"):
        lines.append(
            f"Costs are those of the first {counted} steps: after them the optimum gains from the "
            "horizon's end, which a plant that runs for ever does not have."
        )
    if reason := metrics.get("safety", {}).get("unguarded_because"):
        lines.append(f"No safety filter guards the constraints, because {reason}.")
    if failed := metrics.get("baseline", {}).get("failed_runs"):
        lines.append(f"The baseline failed in {failed} of the runs, so it has no gap.")
    return lines


def _cost(policy: Mapping[str, Any], count: int) -> str:
    if failed := policy["failed_runs"]:
        return (
            f"The policy FAILED in {failed} of {count} test scenarios: the state ran away or the "
            "stop condition was never reached. Do not use it."
        )
    if (gap := policy["gap_percent"]) is None:
        error = number(policy["first_input_error_percent"], 2)
        return f"On {count} test scenarios, the input is off by {error} % of its range on average."
    return (
        f"On {count} test scenarios, the policy costs {number(abs(gap), 2)} % "
        f"{'less' if gap < 0 else 'more'} than the optimum with perfect knowledge."
    )


def _constraints(metrics: Mapping[str, Any]) -> str:
    violations = metrics["policy"]["violations"]
    broken = [
        f"'{name}' by up to {number(amount, 2)}"
        for name, amount in violations.items()
        if amount is None or amount > metrics["test"]["tolerance"]
    ]
    if broken:
        return f"It BROKE {' and '.join(broken)}."
    return "It kept every constraint." if violations else ""


def _advice(metrics: Mapping[str, Any]) -> str:
    gap, free = (
        metrics.get(role, {}).get("gap_percent") for role in ("policy", "policy_unfiltered")
    )
    if gap is not None and free is not None and free < gap / 2:
        return (
            f"Most of it is the price of the safety filter; without that, the test gap is "
            f"{number(free, 2)} %. Measure the disturbances, narrow their ranges or shorten dt."
        )
    if not metrics["fully_measured"]:
        return (
            "The optimum knows what the policy cannot measure, so part of the gap may be beyond "
            "any controller. Try window.length=3; evaluation.mpc=true shows what MPC gets."
        )
    return "Try more dataset.scenarios, a wider model.hidden, or more refinement.rounds."
