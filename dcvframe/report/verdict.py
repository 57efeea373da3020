"""A run's metrics in plain words."""

import math
from collections.abc import Mapping
from typing import Any

from ..base.limits import ACCURACY
from .checklist import runs
from .findings import attainable, findings, is_broken_in_validation, travels
from .grades import Fitness, at_least
from .simulator_report import simulator_verdict
from .tables import gap, number

_MOST_FINDINGS = 4  # besides the worst; the tables have them all


def verdict(metrics: Mapping[str, Any]) -> list[str]:
    """Whether the policy is fit to use; then how good it is, how sure that is, and what to try."""
    if "simulator" in metrics:
        return simulator_verdict(metrics)
    policy, test = metrics["policy"], metrics["test"]
    if "optimum" not in metrics:
        return [
            f"{Fitness.UNTESTED.value}. No closed loop was run, since the plant has no equations.",
            f"On {test['samples']} held-out rows, the policy's inputs are off by "
            f"{number(policy['input_error_percent'])} % of their bounds' range on average, or "
            f"{number(policy['used_range_error_percent'])} % of the range that the data uses. A "
            "small error does not show that the loop is stable or keeps any constraint.",
        ]
    worst, *others = findings(metrics)
    lines = [f"{worst.fitness.value}. The worst finding: {worst.text}."]
    serious = dict.fromkeys(each.text for each in others if each.fitness is not Fitness.FIT)
    if more := [each for each in serious if each != worst.text]:
        lines.append(f"Also, {'; '.join(more[:_MOST_FINDINGS])}.")
    if not policy["failed_runs"]:
        lines.append(_cost(policy, test))
    if relaxed := metrics["optimum"]["relaxed"]:
        lines.append(
            f"That optimum is the relaxed one, with {', '.join(map(repr, relaxed))} free between "
            "the allowed values and no dwell time. It is a lower bound, and may be out of reach."
        )
    blind = metrics.get("policy_no_preview", {}).get("gap_percent")
    if (least := attainable(metrics)) is not None:
        same = "estimator and filter" if blind is None else "preview, estimator and filter"
        meaning = "about what the sensors allow"
        if relaxed:
            meaning = "with the policy's way of choosing among the values"
        lines.append(f"MPC with the same {same} has a gap of {gap(least)} %, which is {meaning}.")
    if blind is not None and (saved := metrics["preview"]["saving_percent"]) is not None:
        lines.append(
            f"The preview {'saves' if saved >= 0 else 'loses'} {gap(abs(saved))} % of the optimal "
            f"cost: told only the present values, the policy has a gap of {gap(blind)} %."
        )
    lines += [
        f"In a run, '{name}' travels {number(ours)} times its range, and the optimum's "
        f"{number(best)} times."
        for name, ours, best in travels(metrics)[: test["steps"] > 1]
    ]
    lines += [
        f"The bounds of '{name}' are far wider than the {number(low)} to {number(high)} that the "
        "optimum uses, and a policy's precision is a share of its bounds. Give the real ones."
        for name, (low, high) in metrics["inputs"]["too_wide"].items()
    ]
    if (many := metrics.get("verification")) and test["held_out"]:
        lines.append(f"Without a solve, {runs(many)}.")
    if bound := metrics["confidence"]:
        lines.append(_confidence(bound, constrained=bool(policy["violations"])))
    elif policy["gap_percent"] is not None:
        lines.append("There is no confidence bound: that takes random, held-out test scenarios.")
    if (validation := metrics.get("validation")) and not (validation["reached"] or relaxed):
        lines.append(_missed(validation, _advice(metrics)))
    elif advice := _about_the_estimator(metrics):  # MPC shares its fault, so the target was reached
        lines.append(advice)
    if worst.fitness is not Fitness.FIT:
        lines.append('The manual\'s page "Choosing and troubleshooting" has remedies.')
    return lines


def notes(metrics: Mapping[str, Any]) -> list[str]:
    """Where the figures come from, and what a reader must not miss."""
    if "simulator" in metrics:
        return []
    lines = [
        f"{label} scenarios: {counts['solved']} solved ({counts['multimodal']} with several "
        f"modes), {counts['infeasible']} infeasible, {counts['failed']} failed."
        for label, key in (("Training", "dataset"), ("Test", "test"))
        if (counts := metrics.get(key, {})).get("solved")
    ]
    if metrics.get("interrupted"):
        lines.append("The run was interrupted, so this is the best policy that it had by then.")
    lines += [
        f"The design used {each['choice']}: {each['reason']}."
        for each in metrics.get("decisions", ())
        if each["topic"] == "horizon"
    ]
    if (budget := metrics.get("budget")) and budget["cuts"]:
        cuts = ", ".join(budget["cuts"])
        lines.append(f"To keep within {budget['minutes']:g} minutes, the run left out: {cuts}.")
    if count := metrics.get("mpc", {}).get("scenarios"):
        lines.append(
            f"MPC is slow here, so it ran on the first {count} test scenarios, where the policy's "
            f"gap is {gap(metrics['mpc']['policy_gap_percent'])} %. evaluation.mpc=true runs all."
        )
    if not metrics["test"].get("held_out", True):
        lines.append(
            "Every test scenario is also a training one, so these figures are not held out. Give "
            "the plant a range of initial states, a disturbance or noise."
        )
    if (gain := metrics["test"].get("last_gain_percent")) is not None:
        lines.append(
            f"The global search improved {metrics['test']['improved']} of the test optima, and its "
            f"last pass lowered their mean cost by {gap(gain)} %."
        )
    if count := metrics["test"].get("corrected"):
        lines.append(
            f"In {count} test scenarios a controller did better than the solver, so the optimum "
            "was solved again from its run. Others may be too high too: raise evaluation.starts."
        )
    if count := metrics["test"].get("unpriced"):
        lines.append(
            f"In {count} test scenarios there is no optimum over a longer horizon, so the end "
            'state has no price. If the plant cannot run for ever, give it a "fixed" horizon.'
        )
    if (error := metrics["test"].get("simulation_error_percent") or 0) > 100 * ACCURACY:
        lines.append(
            f"The accurate simulation of a test run differs by {gap(error)} % in its cost, so the "
            "gaps are uncertain by as much. Rounding can do that beside a jump of the law."
        )
    if "optimum" in metrics and metrics["test"]["steps"] > 1 and not metrics["stress"]:
        lines.append("Model mismatch, biased inputs and more noise were not tested.")
    elif metrics.get("stress") and "faster" not in metrics["stress"]:
        lines.append("A faster plant was not tested, since it has no solution.")
    if hidden := (metrics.get("estimator") or {}).get("unrevealed"):
        lines.append(
            f"The sensors cannot reveal {', '.join(map(repr, hidden))}, whose estimates rest on "
            "the declared ranges. Another sensor would help, if the optimum depends on them."
        )
    if reason := metrics.get("safety", {}).get("unguarded_because"):
        lines.append(f"No safety filter guards the constraints, because {reason}.")
    baseline = metrics.get("baseline", {})
    if failed := baseline.get("failed_runs"):
        lines.append(f"The baseline failed in {failed} of the runs, so it has no gap.")
    elif (cost := baseline.get("mean_cost")) and cost == metrics["policy"]["mean_cost"]:
        lines.append("The policy and the baseline are alike, as usual for a law with one branch.")
    return lines


def _missed(validation: Mapping[str, Any], advice: str) -> str:
    target = f"The target of {validation['target_percent']:g} %"
    ended = f"The design ended since {validation.get('ended_because', 'its rounds were over')}."
    if validation.get("moves") == []:
        return f"{target} was not checked. {ended}"
    result = f"give {gap(validation['loss_percent'])} %"
    if (least := validation["attainable_percent"]) is not None:
        result += f", and {gap(least)} % with MPC"
    if is_broken_in_validation(validation):
        result = "fail or break a constraint"
    return f"{target} was missed: the validation scenarios {result}. {ended} {advice}".strip()


def _confidence(bound: Mapping[str, Any], *, constrained: bool) -> str:
    def share(key: str) -> str:
        return at_least(bound[key])

    opening, trials = f"With {bound['level_percent']:g} % confidence,", bound["trials"]
    little = f"lose under {bound['loss_limit_percent']:g} %"
    did = f"({bound['successes']} of {trials} did)"
    if constrained and "runs" not in bound and bound["kept"] > bound["successes"]:
        return (
            f"{opening} {share('least_kept_percent')} of feasible scenarios keep every constraint "
            f"({bound['kept']} of {trials} did). Beside the optimum with perfect knowledge, "
            f"{share('least_share_percent')} also {little} {did}."
        )
    good = f"keep every constraint and {little}" if constrained else little
    return f"{opening} {share('least_share_percent')} of feasible scenarios {good} {did}."


def _cost(policy: Mapping[str, Any], test: Mapping[str, Any]) -> str:
    opening, worst = f"On {test['solved']} test scenarios, the", policy["worst_violation"]
    kept = policy["violations"] and worst is not None and worst <= test["tolerance"]
    closing = " It kept every constraint." if kept else ""
    if (loss := policy["gap_percent"]) is None:
        error = number(policy["first_input_error_percent"])
        return f"{opening} input is off by {error} % of its range on average.{closing}"
    side = "less" if loss <= -100 * ACCURACY else "more"
    return (
        f"{opening} policy costs {gap(abs(loss))} % {side} than the optimum with perfect "
        f"knowledge.{closing}"
    )


def _remedies(unknown: Mapping[str, list[str]]) -> str:
    """For a filter that costs much."""
    if hidden := unknown.get("disturbances"):
        return f"Measure {', '.join(map(repr, hidden[:3]))}, narrow the ranges or shorten dt."
    if poor := unknown.get("sensors"):
        return f"Use better sensors for {', '.join(map(repr, poor[:3]))}, or lower safety.sigmas."
    return "A larger budget lets the law keep the limits by itself, and so may a shorter dt."


def _about_the_estimator(metrics: Mapping[str, Any]) -> str:
    wrong = (metrics.get("estimator") or {}).get("overconfident")
    if not wrong or metrics["fully_measured"]:
        return ""
    return (
        f"The estimate of '{max(wrong, key=lambda name: wrong[name] or math.inf)}' errs far more "
        "than the estimator expects. Check the sensors' equations, their noise and the ranges."
    )


def _advice(metrics: Mapping[str, Any]) -> str:
    loss, free = (
        metrics.get(role, {}).get("gap_percent") for role in ("policy", "policy_unfiltered")
    )
    if attainable(metrics) is None:
        if loss is not None and free is not None and free < loss / 2:
            return (
                f"Most of it is the price of the safety filter; without that, the test gap is "
                f"{gap(free)} %. {_remedies(metrics.get('unknown', {}))}"
            )
        if advice := _about_the_estimator(metrics):
            return advice
        if not metrics["fully_measured"]:
            unused = "evaluation.mpc=true" if metrics["estimator"] else "estimator=ekf"
            return (
                "The optimum knows what the policy cannot measure, so part of the gap may be "
                f"beyond any controller. Try {unused}, which sets it beside what MPC attains."
            )
    moves = metrics["validation"].get("moves") or [{"kept": True}]
    return "A larger budget gives it more time." if moves[-1]["kept"] else ""
