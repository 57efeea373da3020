"""A run's metrics as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..evaluation.stress import CONDITIONS
from .tables import Table, number
from .verdict import notes, verdict

ROLES = {
    "policy": "policy",
    "policy_unfiltered": "policy, no filter",
    "baseline": "baseline",
    "baseline_unfiltered": "baseline, no filter",
    "mpc": "nominal MPC",
}


def summary(metrics: Mapping[str, Any]) -> str:
    """What the command prints at the end."""
    table = results(metrics, ("policy", "baseline", "mpc"))
    heading = f"{metrics['name']}, seed {metrics['seed']}"
    return "\n".join([heading, table.as_text(), *notes(metrics), *verdict(metrics)])


def results(metrics: Mapping[str, Any], wanted: Sequence[str] = tuple(ROLES)) -> Table:
    """The policy beside what it is compared with."""
    roles = [role for role in wanted if role in metrics]
    columns = [metrics[role] for role in roles]
    header = [f"{r} ({metrics[r]['model']})" if "model" in metrics[r] else ROLES[r] for r in roles]
    if "optimum" not in metrics:
        return Table(["", *header], _input_errors(columns))

    def row(label: str, key: str, digits: int = 3, optimum: str = "") -> list[str]:
        return [label, *(number(column[key], digits) for column in columns), optimum]

    rows = [row("mean cost", "mean_cost", 7, number(metrics["optimum"]["mean_cost"], 7))]
    if any(column["gap_percent"] is not None for column in columns):
        rows += [row("gap, %", "gap_percent"), row("worst gap, %", "worst_gap_percent")]
    else:
        rows.append(row("first input's error, % of range", "first_input_error_percent"))
    rows.append(row("failed runs", "failed_runs"))
    for name in metrics["policy"]["violations"]:
        amounts = (number(column["violations"].get(name)) for column in columns)
        rows.append([f"worst violation: {name}", *amounts, ""])
    for status in metrics["policy"]["steps"]:
        if any(counts := [column["steps"][status] for column in columns]):
            rows.append([f"steps: {status.replace('_', ' ')}", *map(str, counts), ""])
    rows.append(row("time per step, µs", "step_microseconds"))
    return Table(["", *header, "optimum"], rows)


def stress_table(figures: Mapping[str, Any]) -> Table:
    keys = "gap_percent", "worst_gap_percent", "worst_violation", "failed_runs"
    rows = [
        [CONDITIONS[name], *(number(each[key]) for key in keys)] for name, each in figures.items()
    ]
    return Table(["condition", "gap, %", "worst gap, %", "worst violation", "failed runs"], rows)


def _input_errors(columns: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    rows = [["mean error, % of range", *(number(each["input_error_percent"]) for each in columns)]]
    for name in columns[0]["inputs"]:
        for key in ("mean_error", "worst_error"):
            amounts = (number(each["inputs"][name][key]) for each in columns)
            rows.append([f"{key.replace('_', ' ')}: {name}", *amounts])
    return rows
