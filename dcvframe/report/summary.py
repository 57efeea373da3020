"""A run's metrics as tables."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..evaluation.stress import CONDITIONS
from .simulator_report import simulator_table
from .tables import Table, gap, number, violation
from .verdict import notes, verdict

ROLES = {
    "policy": "policy",
    "policy_unfiltered": "policy, no filter",
    "policy_no_preview": "policy, no preview",
    "baseline": "baseline",
    "baseline_unfiltered": "baseline, no filter",
    "mpc": "MPC",
}
MAIN_ROLES = ("policy", "baseline", "mpc")


def summary(metrics: Mapping[str, Any]) -> str:
    """What the command prints at the end."""
    table = results(metrics, MAIN_ROLES).as_text()
    return "\n".join([heading(metrics), table, *notes(metrics), "", *verdict(metrics)])


def heading(metrics: Mapping[str, Any]) -> str:
    return f"{metrics['name']}, seed {metrics['seed']}"


def results(metrics: Mapping[str, Any], wanted: Sequence[str] = tuple(ROLES)) -> Table:
    """The policy beside what it is compared with."""
    if "simulator" in metrics:
        return simulator_table(metrics)
    roles = [role for role in wanted if role in metrics]
    columns = [metrics[role] for role in roles]
    header = [f"{r} ({metrics[r]['model']})" if "model" in metrics[r] else ROLES[r] for r in roles]
    if "optimum" not in metrics:
        return Table(["", *header], _input_errors(columns))

    def row(label: str, key: str, text: Callable[[Any], str] = number, last: str = "") -> list[str]:
        return [label, *(text(column[key]) for column in columns), last]

    cost, tolerance = functools.partial(number, digits=6), metrics["test"]["tolerance"]
    rows = [row("mean cost", "mean_cost", cost, cost(metrics["optimum"]["mean_cost"]))]
    if any(column["gap_percent"] is not None for column in columns):
        rows += [row("gap, %", "gap_percent", gap), row("worst gap, %", "worst_gap_percent", gap)]
    else:
        rows.append(row("first input's error, % of range", "first_input_error_percent"))
    rows.append(row("failed runs", "failed_runs"))
    for name in metrics["policy"]["violations"]:
        amounts = (violation(column["violations"].get(name), tolerance) for column in columns)
        rows.append([f"worst violation: {name}", *amounts, ""])
    for name, best in metrics["optimum"]["soft_violations"].items():
        amounts = (violation(column["soft_violations"][name], tolerance) for column in columns)
        rows.append([f"worst soft violation: {name}", *amounts, violation(best, tolerance)])
    for name, best in metrics["optimum"]["input_travel"].items():
        if metrics["test"]["steps"] > 1:
            amounts = (number(column["input_travel"][name]) for column in columns)
            rows.append([f"travel, in ranges: {name}", *amounts, number(best)])
    for status in metrics["policy"]["steps"]:
        if any(counts := [column["steps"][status] for column in columns]):
            rows.append([f"steps: {status.replace('_', ' ')}", *map(str, counts), ""])
    rows.append(row("microseconds per step", "step_microseconds"))
    return Table(["", *header, "lower bound" if metrics["optimum"]["relaxed"] else "optimum"], rows)


def stress_table(figures: Mapping[str, Any], tolerance: float) -> Table:
    rows = [
        [
            CONDITIONS[name],
            *(gap(each[key]) for key in ("gap_percent", "worst_gap_percent")),
            violation(each["worst_violation"], tolerance),
            number(each["failed_runs"]),
        ]
        for name, each in figures.items()
    ]
    return Table(["condition", "gap, %", "worst gap, %", "worst violation", "failed runs"], rows)


def loop_table(figures: Mapping[str, Any]) -> Table:
    """One column for each gain of the estimator."""

    def limit(value: float | None) -> str:
        return "any" if value is None else number(value)

    def pole(real: float, imaginary: float) -> str:
        return f"{real:.3f}" + f" ± {imaginary:.3f}j" * (imaginary >= 5e-4)

    columns, rows = list(figures.values()), []
    for name in columns[0]["margins"]:
        own = [each["margins"][name] for each in columns]
        gains = (f"{number(round(m['least_gain'], 3))} to {limit(m['most_gain'])}" for m in own)
        rows.append([f"gain margin: {name}", *gains])
        rows.append([f"delay margin, steps: {name}", *(limit(each["delay_steps"]) for each in own)])
    poles = itertools.zip_longest(*([pole(*p) for p in c["poles"]] for c in columns), fillvalue="")
    rows += [[f"pole {rank}", *each] for rank, each in enumerate(poles, 1)]
    return Table(["", *figures], rows)


def _input_errors(columns: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    rows = [["mean error, % of range", *(number(each["input_error_percent"]) for each in columns)]]
    for name in columns[0]["inputs"]:
        for key in ("mean_error", "worst_error"):
            amounts = (number(each["inputs"][name][key]) for each in columns)
            rows.append([f"{key.replace('_', ' ')}: {name}", *amounts])
    return rows
