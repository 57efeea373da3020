"""What the test of a policy found wrong, worst first."""

import enum
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..evaluation.stress import CONDITIONS
from .tables import gap, number

_FAR = 10  # times `evaluation.loss_limit`
_RESTLESS = 2  # times the optimum's travel, plus one range
_THIN = 1.25  # a gain margin


class Fitness(enum.Enum):
    """In rising order of concern."""

    FIT = "FIT TO USE"
    CARE = "USE WITH CARE"
    UNFIT = "NOT FIT TO USE"
    UNTESTED = "NOT TESTED"


class Finding(NamedTuple):
    """Among findings of one fitness, the larger `loss` in percent is worse, then the `amount`."""

    fitness: Fitness
    text: str
    loss: float = math.inf
    amount: float = math.inf


def findings(metrics: Mapping[str, Any]) -> list[Finding]:
    """Never empty: the gap is one, however small."""
    kinds = _in_the_test, _in_the_loop, _under_stress, _in_the_evidence
    found = [each for kind in kinds for each in kind(metrics)]
    return sorted(
        found, key=lambda each: (-list(Fitness).index(each.fitness), -each.loss, -each.amount)
    )


def fitness(metrics: Mapping[str, Any]) -> Fitness:
    """The verdict is that of the worst finding, if a closed loop was run."""
    return findings(metrics)[0].fitness if "optimum" in metrics else Fitness.UNTESTED


def attainable(metrics: Mapping[str, Any], key: str = "gap_percent") -> float | None:
    """MPC's figure, where an uncertain estimate puts the optimum out of reach."""
    if metrics["fully_measured"] or not metrics.get("estimator"):
        return None
    found: float | None = metrics.get("mpc", {}).get(key)
    return found and max(found, 0)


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
        )
    for name, amount in policy["violations"].items():
        if amount is None or amount > test["tolerance"]:
            yield Finding(Fitness.UNFIT, f"it BROKE '{name}'{_by(amount)}")
    limit = test["loss_limit_percent"]
    if (loss := policy["gap_percent"]) is not None:
        text, beyond = f"it loses {gap(loss)} % on average", loss
        if (least := attainable(metrics)) is not None:
            text += f", where MPC with the same estimator loses {gap(least)} %"
            beside = metrics["mpc"].get("policy_gap_percent") or loss  # on MPC's scenarios
            beyond = max(beside - least, min(loss / _FAR, _FAR * limit))
        if metrics["optimum"]["relaxed"]:  # no inputs may attain it, so no gap shows a failure
            text = f"it costs {gap(loss)} % more than the lower bound"
            beyond = min(beyond, _FAR * limit)
        yield Finding(_fitness(beyond, limit), text, beyond)
        worst = policy["worst_gap_percent"]
        if worst - (attainable(metrics, "worst_gap_percent") or 0) > _FAR * limit:
            text = f"it loses {gap(worst)} % in its worst scenario"
            yield Finding(Fitness.CARE, text, worst / _FAR)
    elif not failed:
        error = policy["first_input_error_percent"]
        text = f"its input is off by {number(error)} % of its range on average"
        yield Finding(_fitness(error, limit), text, error)
    clipped = "asked for an input outside the plant's bounds, which was clipped,"
    for count, what in (
        (policy["clipped_steps"], clipped),
        (policy["steps"]["no_safe_input"], "found no safe input"),
        (policy["steps"]["no_root"], "found no root"),
    ):
        if count:
            yield Finding(Fitness.CARE, f"it {what} in {count} steps", limit)


def _in_the_loop(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    limit = metrics["test"]["loss_limit_percent"]
    for name, ours, best in travels(metrics):
        if ours > _RESTLESS * best + 1 and name not in metrics["optimum"]["relaxed"]:
            text = f"it moves '{name}' far more than the optimum does"
            yield Finding(Fitness.CARE, text, limit, ours)
    for name, each in (metrics["loop"] or {}).get("settled", {}).get("margins", {}).items():
        margin = min(each["most_gain"] or math.inf, 1 / (each["least_gain"] or 1e-300))
        if margin < _THIN:
            text = f"the loop through '{name}' has a gain margin of only {number(margin)}"
            yield Finding(Fitness.CARE, text, limit)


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
            text = f"it breaks a constraint{_by(amount)} {when}"
            yield Finding(Fitness.CARE, text, amount=amount or math.inf)
        if (loss := each["gap_percent"]) is not None:
            relaxed = metrics["optimum"]["relaxed"]
            beyond = loss - (designed if relaxed or attainable(metrics) else 0)
            fitness = Fitness.CARE if beyond > _FAR * test["loss_limit_percent"] else Fitness.FIT
            yield Finding(fitness, f"it loses {gap(loss)} % {when}{beside}", beyond)


def _in_the_evidence(metrics: Mapping[str, Any]) -> Iterator[Finding]:
    test = metrics["test"]
    if not test["held_out"]:
        yield Finding(Fitness.CARE, "it was tested only on its training scenarios", 0)
    if failed := test["failed"]:
        text = f"the solver failed on {failed} test scenarios, which the figures leave out"
        yield Finding(Fitness.CARE, text, 0)
    for name in metrics["inputs"]["with_jumps"]:
        text = f"the equations jump at some value of '{name}', so the solver may miss the optimum"
        yield Finding(Fitness.CARE, text)


def _fitness(loss: float, limit: float) -> Fitness:
    return Fitness.UNFIT if loss > _FAR * limit else Fitness.CARE if loss > limit else Fitness.FIT


def _by(amount: float | None) -> str:
    return ", which had no value in some step" if amount is None else f" by up to {number(amount)}"
