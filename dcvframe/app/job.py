"""One whole run: the pipeline, its files and its record in MLflow."""

import itertools
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..errors import DCVError
from ..evaluation.outcome import Outcome
from ..evaluation.reference import Reference
from ..offline.dataset import Dataset
from ..problem.scenarios import Scenario
from ..report.run_report import write_run_report
from ..runtime.policy import Policy
from ..runtime.storage import save_policy
from .pipeline import Pipeline
from .settings import Setup
from .tracking import Tracker, tracked

_FILES = ("config.yaml", "policy", "metrics.json", "figures", "report.html")


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run.

    Attributes:
        folder: Holds `policy/`, `metrics.json` and `report.html`.
        metrics: The content of `metrics.json`.
        baseline: The policy that it was compared with, if any.
        run_id: In MLflow, or None if tracking is off.
    """

    folder: Path
    metrics: dict[str, Any]
    policy: Policy
    baseline: Policy | None
    dataset: Dataset
    run_id: str | None

    def __repr__(self) -> str:
        return f"<Result in '{self.folder}', gap {self.metrics['policy']['gap_percent']} %>"


@dataclass(frozen=True, eq=False)
class Shared:
    """What a run takes over from a group of runs that it belongs to."""

    run_name: str | None = None
    parent: Tracker | None = None
    dataset: Dataset | None = None
    reference: Reference | None = None
    test_scenarios: Sequence[Scenario] | None = None


def execute(setup: Setup, folder: Path, shared: Shared | None = None) -> tuple[Result, Outcome]:
    """Run every stage, and write each file as soon as it is known."""
    shared, config, folder = shared or Shared(), setup.config, folder.resolve()
    model, online_solver = config["model"]["name"], config["online_solver"]["name"]
    name = shared.run_name or f"{model} {online_solver} seed={setup.seed}"
    with tracked(setup.tracking, config["name"], name, shared.parent) as tracker:
        make_room(folder, _FILES)
        settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        (folder / "config.yaml").write_text(settings, encoding="utf-8")
        if tracker:
            tracker.log_config(config)
        pipeline = Pipeline(setup)
        dataset = shared.dataset or pipeline.dataset()
        policy = pipeline.policy(dataset)
        save_policy(policy, folder / "policy", model=model, online_solver=online_solver)
        reference = shared.reference or pipeline.reference(dataset, shared.test_scenarios)
        outcome = pipeline.assess(dataset, policy, reference)
        metrics = outcome.metrics()
        (folder / "metrics.json").write_text(json.dumps(metrics, indent=1), encoding="utf-8")
        write_run_report(outcome, pipeline.curves, settings, folder)
        if tracker:
            tracker.log_metrics(metrics, pipeline.curves)
            tracker.log_files(folder, _FILES)
    baseline = outcome.performances["baseline"].policy if setup.baseline else None
    run_id = tracker.run_id if tracker else None
    return Result(folder, metrics, policy, baseline, dataset, run_id), outcome


def make_room(folder: Path, names: Sequence[str]) -> None:
    """Create the folder, and move whatever has one of these names to a new `earlier-N` in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if taken := [name for name in names if (folder / name).exists()]:
            free = (folder / f"earlier-{number}" for number in itertools.count(1))
            earlier = next(path for path in free if not path.exists())
            earlier.mkdir()
            for name in taken:
                (folder / name).rename(earlier / name)
            logging.getLogger("dcvframe").warning(
                "Moved the earlier %s to %s", ", ".join(taken), earlier
            )
    except OSError as error:
        raise DCVError(f"Cannot write to '{folder}' ({error}). Choose another folder.") from error
