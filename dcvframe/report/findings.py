"""What the test of a policy found wrong, worst first."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ..evaluation.performance import BROKEN
from ..evaluation.stress import CONDITIONS
from .grades import FAR, Finding, Fitness, by, by_loss, worst_first
from .simulator_report import simulator_findings
from .tables import gap, number
from .verification_findings import in_the_verification

_RESTLESS = 2  # times the optimum's travel, plus one range
_UNBORNE = 100  # percent
_THIN = 1.25  # a gain margin


def findings(metrics: Mapping[str, Any]) -> list[Finding]:
    """Never empty: the gap is one, however small."""
    kinds = _in_the_test, _in_the_loop, _under_stress, _in_the_evidence
    found = [each for kind in kinds for each in kind(metrics)]
    is_excused = attainable(metrics) is not None or bool(metrics["optimum"]["relaxed"])
    return worst_first([*found, *in_the_verification(metrics, is_excused=is_excused)])


def fitness(metrics: Mapping[str, Any]) -> Fitness:
    """The verdict is that of the worst finding, if a closed loop was run."""
    if "simulator" in metrics:
        return simulator_findings(metrics)[0].fitness
    return findings(metrics)[0].fitness if "optimum" in metrics else Fitness.UNTESTED


def attainable(metrics: Mapping[str, Any], key: str = "gap_percent") -> float | None:
    """MPC's figure, where an uncertain estimate puts the optimum out of reach.

    MPC shares a fault of the estimator, so it excuses nothing where that shows one.
    """
    estimator = metrics.get("estimator")
    if metrics["fully_measured"] or not estimator or estimator.get("overconfident"):
        return None
    found: float | None = metrics.get("mpc", {}).get(key)
    return found and max(found, 0)


def is_broken_in_validation(validation: Mapping[str, Any]) -> bool:
    """Whether the design ended with a run that fails or breaks a constraint."""
    is_checked = bool(validation) and validation.get("moves") != []
    return is_checked and (validation["score"] is None or validation["score"] > BROKEN)


def travels(metrics: Mapping[str, Any]) -> list[tuple[str, float, float]]:
    """Each input's name, its travel and the optimum's, with the largest excess first."""
    ours, best = (metrics[role]["input_travel"] for role in ("policy", "optimum"))
    found = [(name, ours[name], best[name]) for name in ours if ours[name] is not None]
    return sorted(found, key=lambda each: each[2] - each[1])


def _in_the_test(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    policy, test = metrics["policy"], metrics["test"]
    if failed := policy["failed_runs"]:
        yield Finding(
            Fitness.UNFIT,
            f"it FAILED in {failed} of {test['solved']} test scenarios: the state ran away, a cost "
            "had no value or the stop condition was never reached",
            check="cost",
        )
    # A risk allows some violations, and the many runs say whether there are too many.
    is_allowed = (metrics.get("verification") or {}).get("risk_percent")
    for name, amount in () if is_allowed else policy["violations"].items():
        if amount is None or amount > test["tolerance"]:
            text = f"it BROKE '{name}'{by(amount, test.get('units', {}).get(name, ''))}"
            text += _scenario(policy.get("worst_scenarios", {}).get(name))
            yield Finding(Fitness.UNFIT, text, check=name)
    limit = test["loss_limit_percent"]
    if (loss := policy["gap_percent"]) is not None:
        text, beyond = f"it loses {gap(loss)} % on average", loss
        if (least := attainable(metrics)) is not None:
            text += f", where MPC with the same estimator loses {gap(least)} %"
            beside = metrics["mpc"].get("policy_gap_percent") or loss  # on MPC's scenarios
            beyond = max(beside - least, min(loss / FAR, FAR * limit))
        if metrics["optimum"]["relaxed"]:  # no inputs may attain it, so no gap shows a failure
            text = f"it costs {gap(loss)} % more than the lower bound"
            beyond = min(beyond, FAR * limit)
        elif metrics.get("robust"):  # that price was asked for
            text += ", as a design for errors of the model"
            beyond = min(beyond, FAR * limit)
        yield Finding(by_loss(beyond, limit), text, beyond, check="cost")
        worst = policy["worst_gap_percent"]
        if worst - (attainable(metrics, "worst_gap_percent") or 0) > FAR * limit:
            text = f"it loses {gap(worst)} % in its worst scenario"
            text += _scenario(policy.get("worst_scenario")).replace(" in", ",")
            yield Finding(Fitness.CARE, text, worst / FAR, check="cost")
    elif not failed:
        error = policy["first_input_error_percent"]
        text = f"its input is off by {number(error)} % of its range on average"
        yield Finding(by_loss(error, limit), text, error, check="cost")
    clipped = "asked for an input outside the plant's bounds, which was clipped,"
    for count, what in (
        (policy["clipped_steps"], clipped),
        (policy["steps"]["no_safe_input"], "found no safe input"),
        (policy["steps"]["no_root"], "found no root"),
    ):
        if count:
            yield Finding(Fitness.CARE, f"it {what} in {count} step{'s' * (count > 1)}", limit)


def _scenario(number: int | None) -> str:
    return "" if number is None else f" in test scenario {number}"


def _in_the_loop(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    limit = metrics["test"]["loss_limit_percent"]
    for name, ours, best in travels(metrics):
        if ours > _RESTLESS * best + 1 and name not in metrics["optimum"]["relaxed"]:
            text = f"it moves '{name}' far more than the optimum does"
            yield Finding(Fitness.CARE, text, limit, ours)
    for name, ratio in (metrics.get("estimator") or {}).get("overconfident", {}).items():
        text = f"its estimate of '{name}' errs {number(ratio)} times as much as it expects"
        if not metrics["fully_measured"]:
            yield Finding(Fitness.CARE, text, limit, ratio or math.inf)
    settled = (metrics["loop"] or {}).get("settled", {})
    if (size := max((abs(complex(*each)) for each in settled.get("poles", ())), default=0)) > 1:
        text = f"the loop has an unstable pole, of the size {size:.5g}"
        yield Finding(Fitness.CARE, text, check="poles")
    for name, each in settled.get("margins", {}).items():
        margin = min(each["most_gain"] or math.inf, 1 / (each["least_gain"] or 1e-300))
        if margin < _THIN:
            text = f"the loop through '{name}' has a gain margin of only {number(margin)}"
            yield Finding(Fitness.CARE, text, limit, check="poles")


def _under_stress(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    test, conditions = metrics["test"], dict(metrics["stress"] or {})
    # These scenarios are few, and may lose more or less than all the test's do.
    designed = conditions.pop("none", {}).get("gap_percent") or 0
    beside = f" ({gap(designed)} % as designed, on the same scenarios)"
    beside *= designed > test["loss_limit_percent"]
    for name, each in conditions.items():
        when, amount = f"when {CONDITIONS[name]}", each["worst_violation"]
        if failed := each["failed_runs"]:
            yield Finding(Fitness.UNFIT, f"it FAILED in {failed} stress runs, {when}")
        if amount is None or amount > test["tolerance"]:
            name = each.get("worst_constraint")
            what = f"'{name}'" if name else "a constraint"
            text = f"it breaks {what}{by(amount, test.get('units', {}).get(name, ''))} {when}"
            yield Finding(Fitness.CARE, text, amount=amount or math.inf)
        if (loss := each["gap_percent"]) is not None:
            relaxed = metrics["optimum"]["relaxed"]
            beyond = loss - (designed if relaxed or attainable(metrics) else 0)
            fitness = Fitness.CARE if beyond > FAR * test["loss_limit_percent"] else Fitness.FIT
            yield Finding(fitness, f"it loses {gap(loss)} % {when}{beside}", beyond)


def _in_the_evidence(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    test = metrics["test"]
    if metrics.get("interrupted") and is_broken_in_validation(metrics.get("validation") or {}):
        yield Finding(Fitness.UNFIT, "it was interrupted while it still failed or broke a limit", 0)
    if not test["held_out"]:
        yield Finding(Fitness.CARE, "it was tested only on its training scenarios", 0)
    if (price := metrics.get("robustness")) and not price["improved"]:
        text = "no descent for the model's errors was kept, so it is designed for the exact model"
        yield Finding(Fitness.CARE, text)
    elif price and ((dearer := price["with"]["dearer_percent"]) is None or dearer > _UNBORNE):
        yield Finding(Fitness.CARE, "the model's errors still more than double its cost")
    if failed := test["failed"]:
        text = f"the solver failed on {failed} test scenarios, which the figures leave out"
        yield Finding(Fitness.CARE, text, 0)
    for name in metrics["inputs"]["with_jumps"]:
        text = f"the equations jump at some value of '{name}', so the solver may miss the optimum"
        yield Finding(Fitness.CARE, text)
