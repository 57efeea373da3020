"""The verdict and the report of a test on an outside simulator."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..plant.plant import Plant
from ..verification.bench import Case
from .grades import FAR, Finding, Fitness, at_least, by, by_loss, quantity, worst_first
from .page import Image, Section, write_page
from .plotting import png
from .runs_figure import one_run
from .tables import Table, gap, number


def simulator_findings(metrics: Mapping[str, Any]) -> list[Finding]:
    return worst_first(_findings(metrics["simulator"], metrics["test"]))


def _findings(found: Mapping[str, Any], test: Mapping[str, Any]) -> Iterator[Finding]:
    limit, gaps = test["loss_limit_percent"], found["gaps"]
    for name, each in found["limits"].items():
        if each["margin"] is None or -each["margin"] > test["tolerance"]:
            amount = by(each["margin"] and -each["margin"], each["unit"])
            yield Finding(Fitness.UNFIT, f"it BROKE '{name}'{amount} in {each['scenario']}")
    if found["failed"]:
        first, count = found["failures"][0], f"{found['failed']} of {found['runs']} runs"
        text = f"the SIMULATOR failed in {count}; in step {first['step']} of run {first['run']}, "
        blind = found["failed"] == found["runs"] and not found["broken"]
        yield Finding(Fitness.UNTESTED if blind else Fitness.CARE, text + first["reason"])
    if count := found["unfinished"]:
        runs = f"{count} of {found['runs']} runs"
        if found["has_a_stop"]:
            yield Finding(Fitness.UNFIT, f"it FAILED to reach the stop condition in {runs}")
        else:
            yield Finding(Fitness.CARE, f"the simulator ended {runs} before the horizon's end")
    if unchecked := ", ".join(map(repr, found["unchecked"])):
        text = f"the simulator does not tell the variables of {unchecked}, which went unchecked"
        yield Finding(Fitness.CARE, text, 0)
    for status in ("no_safe_input", "no_root"):
        if count := found["statuses"][status]:
            yield Finding(
                Fitness.CARE, f"it found {status.replace('_', ' ')} in {count} steps", limit
            )
    if gaps and gaps["gap_percent"] is not None:
        beyond = gaps["gap_percent"] - (gaps["excused_percent"] or 0)
        beyond = max(beyond, min(gaps["gap_percent"] / FAR, FAR * limit))
        beyond = min(beyond, FAR * limit) if gaps["relaxed"] else beyond
        text = f"it loses {gap(gaps['gap_percent'])} % beside the optimum of its equations"
        yield Finding(by_loss(beyond, limit), text, beyond)
    else:
        text = "its cost was not judged, which takes the true states and disturbances of whole runs"
        yield Finding(Fitness.FIT if found["limits"] else Fitness.CARE, text, 0)


def simulator_verdict(metrics: Mapping[str, Any]) -> list[str]:
    found, (worst, *others) = metrics["simulator"], simulator_findings(metrics)
    lines = [f"{worst.fitness.value}. The worst finding: {worst.text}."]
    if others:
        lines.append(f"Also, {'; '.join(each.text for each in others)}.")
    if found["limits"]:
        share = at_least(found["least_kept_percent"])
        lines.append(
            f"With {found['level_percent']:g} % confidence, {share} "
            f"of the runs of {found['name']} keep the limits that were checked."
        )
    return lines


def simulator_table(metrics: Mapping[str, Any]) -> Table:
    found = metrics["simulator"]
    figures = {
        "runs": found["runs"],
        "steps": found["steps"],
        "runs in which the simulator failed": found["failed"],
        "runs that broke a limit": found["broken"],
        "starts from which no input is safe": found["infeasible"] or None,
        "mean return": found["mean_return"],
        "gap, %": (found["gaps"] or {}).get("gap_percent"),
    }
    rows = [[label, number(value, 5)] for label, value in figures.items() if value is not None]
    for name, each in found["limits"].items():
        margin = "no value" if each["margin"] is None else quantity(each["margin"], each["unit"])
        rows.append([f"least margin: {name}", margin])
    rows += [[f"steps: {n.replace('_', ' ')}", str(c)] for n, c in found["statuses"].items() if c]
    return Table(["", found["name"]], rows)


def write_simulator_report(
    folder: Path, title: str, metrics: Mapping[str, Any], plant: Plant, worst: Case | None
) -> None:
    sections = [
        Section("Verdict", simulator_verdict(metrics), banner=metrics["verdict"]),
        Section("Results", table=simulator_table(metrics)),
    ]
    if worst:
        drawn = png(lambda: one_run(plant, worst.scenario, worst.run.trajectory, worst.label))
        sections.append(Section("The worst run", image=Image("worst_case", drawn)))
    write_page(folder, title, sections)
