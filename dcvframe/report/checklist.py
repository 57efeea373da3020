"""What a reviewer reads first: each check with its result, and the tolerances."""

from collections.abc import Iterator, Mapping
from typing import Any

from .findings import attainable, findings
from .grades import Fitness, at_least, by, quantity
from .tables import Table, gap, number

MARKS = {Fitness.FIT: "ok", Fitness.CARE: "care", Fitness.UNFIT: "FAILED"}
_SENSORS = 4  # whose errors are spelled out


def checklist(metrics: Mapping[str, Any]) -> Table:
    """A check has the grade of its worst finding. Findings that belong to none come last."""
    found, checks = findings(metrics), list(_checks(metrics))
    grades = {each.check: MARKS[each.fitness] for each in reversed(found)}
    rows = [[grades.get(key, MARKS[Fitness.FIT]), title, result] for key, title, result in checks]
    listed = {key for key, _, _ in checks}
    shown = {each.text for each in found if each.check in listed}
    others = (e for e in found if e.text not in shown and e.fitness is not Fitness.FIT)
    rows += [[MARKS[each.fitness], "other finding", each.text] for each in others]
    return Table(["", "check", "result"], rows, text_columns=3)


def _checks(metrics: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each with the key that its findings have."""
    policy, found = metrics["policy"], metrics.get("verification")
    text = (
        f"a gap of {gap(policy['gap_percent'])} % on {metrics['test']['solved']} solved scenarios"
    )
    if policy["gap_percent"] is None:
        text = f"no gap; the input is off by {number(policy['first_input_error_percent'])} %"
    if (least := attainable(metrics)) is not None:
        text += f"; MPC with the same estimator has {gap(least)} %"
    yield "cost", "cost", text
    if not found:
        return
    for name, each in found["limits"].items():
        text = f"{margin(each['margin'], each['unit'])} in {each['scenario']}"
        if (between := each["margin_between"]) is not None and between < min(
            each["margin"] or 0, 0
        ):
            text += f"; between the instants, {margin(between, each['unit'])}"
        if ((found["long"] or {}).get("broken") or {}).get("limit") == name:
            text += "; broken in a long run"
        yield name, f"limit '{name}'", text
    yield "runs", "random runs", runs(found)
    if worst := found["worst_found"]:
        text = "failed" if worst["failed"] else f"the costliest costs {number(worst['cost'])}"
        if "limit" in worst and not worst["failed"]:
            text = (
                f"'{worst['limit']}': {margin(worst['amount'] and -worst['amount'], worst['unit'])}"
            )
        yield "worst case", "search for the worst case", text
    if long := found["long"]:
        motions = [f"'{name}' {kind}" for kind in ("drifts", "cycles") for name in long[kind][:2]]
        if broken := long["broken"]:
            what = f"'{broken['limit']}' is broken" if "limit" in broken else "one fails"
            motions.append(f"{what} in step {broken['step']:,}")
        text = f"{long['runs']} runs of {long['steps']:,} steps: {', '.join(motions) or 'no fault'}"
        yield "long runs", "long runs", text
    if run := found.get("endurance"):
        yield "export", f"exported C, {run['precision']}", endurance(run)
    if poles := (metrics["loop"] or {}).get("settled", {}).get("poles"):
        yield (
            "poles",
            "steady state",
            f"the slowest pole has the size {abs(complex(*poles[0])):.4f}",
        )


def runs(found: Mapping[str, Any]) -> str:
    """What the random runs show, as a sentence without its full stop."""
    about, feasible = "about " * bool(found.get("estimated")), found["runs"] - found["infeasible"]
    count = f"{about}{found['broken']:,}" if found["broken"] else "none"
    text = f"{count} of {feasible:,} runs failed or broke a limit"
    if found["infeasible"]:
        text += f", beside {about}{found['infeasible']:,} starts from which no input is safe"
    bound = at_least(found["least_kept_percent"])
    return f"{text}; with {found['level_percent']:g} % confidence, {bound} keep every constraint"


def endurance(run: Mapping[str, Any]) -> str:
    text = f"{run['steps']:,} steps in one run"
    if run["failed"]:
        return f"{text}, and then it failed"
    text += f", whose end costs {gap(abs(run['dearer_percent'] or 0))} % "
    text += f"{'less' if (run['dearer_percent'] or 0) < -1e-3 else 'more'} than its beginning"
    if broken := run["broken"]:
        text += f"; it breaks '{broken['limit']}'{by(broken['amount'], broken['unit'])}"
    return text


def margin(amount: float | None, unit: str) -> str:
    if amount is None:
        return "no value"
    return f"{'broken by' if amount < 0 else 'a margin of'} {quantity(abs(amount), unit)}"


def tolerance_table(found: Mapping[str, Any]) -> Table:
    """In the plant's units."""

    def in_time(steps: float) -> str:
        return f"{quantity(steps * found['dt'], found['unit'])} ({number(steps)} steps)"

    def in_readings(share: float) -> str:
        own = (
            f"{quantity(share * e['spread'], e['unit'])} on {e['name']}" for e in found["sensors"]
        )
        spelled = f": {', '.join(own)}" * (len(found["sensors"]) <= _SENSORS)
        return f"{number(100 * share)} % of the spread{spelled}"

    kinds: dict[str, Any] = {
        "lag": ("actuator lag", in_time),
        "dead_time": ("dead time", in_time),
        "gain_up": ("higher gain", lambda size: f"× {number(1 + size)}"),
        "gain_down": ("lower gain", lambda size: f"× {number(1 - size)}"),
        "bias": ("sensor bias", in_readings),
        "noise": ("more noise", in_readings),
    }
    columns = ["stable", *["kept"] * (found["errors"]["lag"]["kept"] is not None)]
    rows = []
    for kind, (title, text) in kinds.items():
        sizes, most = (
            [found["errors"][kind][each] for each in columns],
            found["errors"][kind]["most"],
        )
        cells = (
            text(e) + ", or beyond" * (e >= most) if e else "not even a small one" for e in sizes
        )
        rows.append([title, *cells])
    header = ["error", "largest with a stable loop", "largest with the limits kept"][
        : 1 + len(columns)
    ]
    return Table(header, rows, text_columns=3)


def robustness_table(found: Mapping[str, Any]) -> Table:
    """The policy beside that for the exact model, with the errors that leave each stable."""
    both = found["with"], found["without"]
    rows = [
        ["gap on the exact model", *(f"{gap(each['gap_percent'])} %" for each in both)],
        ["cost of the errors", *(f"{gap(each['dearer_percent'])} %" for each in both)],
        ["broken runs with them", *(f"{each['broken']} of {each['runs']}" for each in both)],
    ]
    if all(each["tolerances"] for each in both):
        pairs = zip(*(tolerance_table(each["tolerances"]).rows for each in both), strict=True)
        rows += [[f"stable with {own[0]}", own[1], other[1]] for own, other in pairs]
    return Table(["", "designed for the errors", "designed without them"], rows, text_columns=3)
