"""A sweep as a whole: its parent run in MLflow, and its ranked table."""

import contextlib
import csv
import json
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..evaluation.performance import BROKEN
from ..report.tables import Table, gap, violation
from .config import compose, quoted
from .settings import Setup
from .tracking import SWEEP_TAG, Tracker, tracked

_HEADER = [
    "rank",
    "settings",
    "folder",
    "validation gap, %",
    "test gap, %",
    "worst violation",
    "validation",
]


@dataclass(frozen=True)
class _Job:
    folder: Path
    overrides: list[str]
    metrics: Mapping[str, Any] | None


def score(metrics: Mapping[str, Any] | None) -> float:
    """What a sweep minimises. It comes from the validation scenarios, never from the test."""
    value = metrics and metrics["validation"]["score"]
    return value if isinstance(value, float) else math.inf


@contextlib.contextmanager
def sweeping(
    overrides: Sequence[str], corners: Sequence[Setup], first: Sequence[str]
) -> Iterator[list[str]]:
    """Gives the overrides to add, and sums the jobs up afterwards, also if some have failed.

    `corners` are setups of some of its jobs, and `first` the overrides of one. MLflow nests runs
    only within an experiment, so each case gets a parent.
    """
    token = uuid.uuid4().hex
    folder = compose([*first, "hydra.run.dir=${hydra.sweep.dir}"])[1].resolve()
    name = " ".join(["sweep", *(each for each in overrides if each not in first)])
    with contextlib.ExitStack() as stack:
        parents = {
            case: stack.enter_context(tracked(setup.tracking, case, name, tags={SWEEP_TAG: token}))
            for case, setup in {each.name: each for each in corners}.items()
        }
        try:
            yield [f"tracking.sweep={quoted(token)}", f"hydra.sweep.dir={quoted(str(folder))}"]
        finally:
            if jobs := sorted(_jobs(folder, token), key=lambda job: score(job.metrics)):
                _conclude(jobs, folder, parents)


def _jobs(folder: Path, token: str) -> Iterator[_Job]:
    for file in sorted(folder.glob("**/.hydra/overrides.yaml")):
        overrides, place = yaml.safe_load(file.read_text("utf-8")), file.parent.parent
        if any(token in each for each in overrides):
            # An earlier sweep's results may lie here, if this job failed before moving them.
            own = [place / name for name in ("metrics.json", "config.yaml")]
            done = own[0].is_file() and token in own[1].read_text("utf-8")
            yield _Job(place, overrides, json.loads(own[0].read_bytes()) if done else None)


def _conclude(jobs: Sequence[_Job], folder: Path, parents: Mapping[str, Tracker]) -> None:
    common, rows = set.intersection(*(set(job.overrides) for job in jobs)), []
    for rank, job in enumerate(jobs, 1):
        label = " ".join(each for each in job.overrides if each not in common)
        figures = ["failed", "", "", ""]
        if metrics := job.metrics:
            figures = _figures(metrics)
            if label and metrics["name"] in parents:
                parents[metrics["name"]].rename(metrics["run_id"], label)
        rows.append([str(rank), label, str(job.folder.relative_to(folder)), *figures])
    with (folder / "ranking.csv").open("w", newline="", encoding="utf-8") as file:
        # The space keeps a spreadsheet from reading "+key=value" as a formula.
        csv.writer(file).writerows([_HEADER, *([row[0], f" {row[1]}", *row[2:]] for row in rows)])
    print(f"{Table(_HEADER, rows, text_columns=3).as_text()}\nSweep: {folder}")
    for case, parent in parents.items():
        own = [score(job.metrics) for job in jobs if job.metrics and job.metrics["name"] == case]
        parent.log_metrics({"validation": {"score": min(own)}} if own else {}, {})
        parent.log_files(folder, ["ranking.csv"])


def _figures(metrics: Mapping[str, Any]) -> list[str]:
    validation, policy, value = metrics["validation"], metrics["policy"], score(metrics)
    tested = "optimum" in metrics
    return [
        gap(validation.get("loss_percent", value)),
        gap(policy.get("gap_percent")),
        violation(policy["worst_violation"], metrics["test"]["tolerance"]) if tested else "-",
        "a run failed" if value == math.inf else "broke a constraint" if value > BROKEN else "",
    ]
