"""A run's metrics in words and one table."""

from collections.abc import Mapping
from typing import Any

from .tables import Table, number


def summary(metrics: Mapping[str, Any]) -> str:
    """What the command prints at the end."""
    lines = [f"{metrics['name']}, seed {metrics['seed']}", results(metrics).as_text()]
    return "\n".join([*lines, *notes(metrics)])


def results(metrics: Mapping[str, Any]) -> Table:
    """The policy beside the baseline and the optimum."""
    roles = [role for role in ("policy", "baseline") if role in metrics]
    columns = [metrics[role] for role in roles]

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
        rows.append([f"worst excess: {name}", *amounts, ""])
    for status in metrics["policy"]["steps"]:
        counts = (str(column["steps"][status]) for column in columns)
        rows.append([f"steps: {status.replace('_', ' ')}", *counts, ""])
    rows.append(row("time per step, µs", "step_microseconds"))
    return Table(["", *(f"{role} ({metrics[role]['model']})" for role in roles), "optimum"], rows)


def notes(metrics: Mapping[str, Any]) -> list[str]:
    """Where the figures come from, and what a reader must not miss."""
    lines = [
        f"{label} scenarios: {counts['solved']} solved ({counts['multimodal']} with several "
        f"modes), {counts['infeasible']} infeasible, {counts['failed']} failed."
        for label, counts in (("Training", metrics["dataset"]), ("Test", metrics["test"]))
    ]
    if not metrics["test"]["held_out"]:
        lines.append(
            "Every test scenario is also a training one, so these figures are not held out. Give "
            "the plant a range of initial states, a disturbance or noise."
        )
    for role in ("policy", "baseline"):
        if failed := metrics.get(role, {}).get("failed_runs"):
            lines.append(
                f"The {role} failed in {failed} of the runs, so it has no gap: the state ran away "
                "or the stop condition was never reached."
            )
    return lines
