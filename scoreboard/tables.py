"""The scoreboard as Markdown tables, for the terminal and for the manual."""

from .rows import TOLERANCE
from .verdicts import LIMITED, limits, missed, worse

_COLUMNS = {"gap": "Gap, %", "violation": "Violation", "seconds": "Core-seconds"}


def comparison(rows, results, stored):
    """Show each result beside the last stored one. A row with no result has not run."""
    lines = []
    for name, result in results.items():
        last, now = stored.get(name, {}), result or {}
        marked = worse(now, last) if now else []
        line = [name]
        for figure in _COLUMNS:
            line += [_cell(now, figure) + " WORSE" * (figure in marked), _cell(last, figure)]
        lines.append([*line, now.get("commit", "-"), verdict(rows[name], result)])
    header = [each for title in _COLUMNS.values() for each in (title, "stored")]
    return _table(["Row", *header, "Commit", "Targets"], lines, aligned=True)


def verdict(row, result):
    """Say in a few words whether the row met its targets."""
    if not result:
        return "not run"
    failures = "; ".join(missed(row, result))
    text = f"MISSED: {failures}" if failures else "met"
    if beaten := result.get("beaten"):
        text += f"; BEATS {beaten} of the stored optima"
    return text


def for_the_page(rows, stored, notes):
    """Show the stored results, and how the optima were checked."""
    results, checks = [], []
    for name, row in rows.items():
        result, own = stored.get(name, {}), notes[name]
        figures = [_cell(result, each) for each in ("gap", "worst", "violation", "seconds")]
        figures.insert(3, _broken(result.get("many")))
        target, commit = _target(row, own.get("mpc"), result), result.get("commit", "-")
        results.append([f"`{name}`", str(row.seed), *figures, target, verdict(row, result), commit])
        checks.append([f"`{name}`", *(_checks(own) if own else ["none stored", "-", "-", "-"])])
    figures = ["Gap, %", "Worst scenario, %", "Violation", "Broken runs", "Core-seconds"]
    checked = ["Second method: scenarios, largest difference", "Replay: cost", "Replay: violation"]
    return "\n".join(
        [
            "",
            _table(["Plant", "Seed", *figures, "Target", "Verdict", "Commit"], results),
            "### Checks of the optima\n",
            _table(["Plant", "Scenarios", *checked], checks),
            "",
        ]
    )


def _target(row, mpc, result):
    parts = [LIMITED[name].format(limit) for name, limit in limits(row).items()]
    if mpc:
        parts.append(f"MPC has {mpc['gap_percent']:.3g} %")
        if row.mpc_scenarios and result.get("above_mpc") is not None:
            ours = mpc["gap_percent"] + result["above_mpc"]
            parts[-1] += f" and the policy {ours:.3g} % on {mpc['scenarios']} scenarios"
    return "; ".join(parts + ["no solve fails"] * row.all_solved) or "-"


def _broken(many):
    if not many:
        return "-"
    about, feasible = "about " * many["estimated"], many["runs"] - many["infeasible"]
    text = f"{about}{many['broken']:,} of {feasible:,}"
    if many["failed"]:
        return f"{text}; some fail"
    if many["broken"]:
        text += f", by up to {100 * many['depth']:.2g} %" + ", from noise" * many["by_noise"]
    return text


def _checks(notes):
    dropped = [f"{notes[why]} {why}" for why in ("infeasible", "failed") if notes[why]]
    methods = []
    for method, check in notes["checks"].items():
        methods.append(f"{method}: {check['scenarios']}, {check['apart']:.1g}")
        if check.get("failed"):
            methods[-1] += f", and fails on {check['failed']}"
        if check.get("dropped_but_solved"):
            methods[-1] += f", and solves {check['dropped_but_solved']} of those left out"
    return [
        str(notes["scenarios"]) + f" (and {', '.join(dropped)})" * bool(dropped),
        "; ".join(methods) or "none",
        *(f"{notes['replay'][each]:.1g}" for each in ("apart", "violation")),
    ]


def _cell(result, name):
    if (value := result.get(name)) is None:
        return "inf" if result.get("failed_runs") else "-"
    if name == "seconds":
        return "over " * ("stopped" in result) + f"{value:.0f}"
    if name == "violation":
        return f"{value:.2g}" if value > TOLERANCE else "0"
    return "under 0.001" if abs(value) < 0.001 else f"{value:.{3 if value >= 1 else 2}g}"


def _table(header, lines, *, aligned=False):
    widths = [max(map(len, column)) * aligned for column in zip(header, *lines, strict=True)]
    widths[-1] = 0
    rule = ["-" * max(3, width) for width in widths]
    return "".join(
        f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in [header, rule, *lines]
    )
