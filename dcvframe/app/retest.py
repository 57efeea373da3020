"""The test of a finished policy, on new scenarios and maybe another plant."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..base.errors import DCVError
from ..data.dataset import DATASET, load_dataset
from ..deployment.c_files import Build
from ..deployment.endurance import of_the_export
from ..execution.pruning import cache_limit, prune
from ..plant.variables import in_seconds
from ..policy.policy import Policy
from ..report.run_report import write_run_report
from ..signals.ports import Ports
from .arguments import Settings, TestSettings
from .config import stored_case
from .loading import open_policy
from .pipeline import Pipeline
from .result import Result
from .run_folder import claimed, write_config, write_metrics
from .settings import Setup
from .tracking import Tracker, tracked

_FILES = ("config.yaml", "metrics.json", "figures", "report.html")
_INHERITED = "name", "sensors", "ranges", "safety", "risk", "robust"
_SET_BY_DESIGN = Settings.__optional_keys__ - TestSettings.__optional_keys__


def retest(
    setup: Setup, policy: Policy, source: str | None, folder: Path, precision: str | None = None
) -> Result:
    """Test the policy and write the evidence. `source` is where the policy is stored, if it is.

    With a `precision`, its exported C also makes one very long run.
    """
    folder = folder.resolve()
    beside = source and Path(source).expanduser().parent / "dataset"
    with recorded_test(setup, policy, source, folder) as (tracker, settings):
        dataset = load_dataset(beside) if beside and DATASET.holds(beside) else None
        pipeline = Pipeline(setup, folder)
        reference = pipeline.reference(dataset, policy, purpose="evaluation")
        outcome, evidence = pipeline.evidence({"policy": policy}, reference)
        found: dict[str, Any] = {"name": setup.name, "seed": setup.seed, "run_id": tracker.run_id}
        found |= {**outcome.metrics, "decisions": pipeline.decisions, "seconds": pipeline.seconds}
        if precision and evidence:
            with pipeline.stage("endurance"):
                run = of_the_export(evidence.bench, evidence.start, Build(precision == "single"))
            found["verification"] = {**outcome.metrics["verification"], "endurance": run}
        metrics = write_metrics(folder, found, judged=True)
        if setup.config["report"]:
            worst = evidence.worst if evidence else None
            write_run_report(folder, outcome, metrics, dataset, {}, settings, worst)
        tracker.log_metrics(metrics, {})
    return Result(folder, metrics, policy, None, dataset, tracker.run_id, setup.plant)


@contextlib.contextmanager
def recorded_test(
    setup: Setup, policy: Policy, source: str | None, folder: Path
) -> Iterator[tuple[Tracker, str]]:
    """Gives its record in MLflow and its settings as text, once the folder is its own."""
    if (folder / "policy").exists():
        raise DCVError(
            f"'{folder}' holds the run that designed a policy, with its own metrics and report. "
            f"Choose another folder, such as '{folder / 'evaluation'}'."
        )
    _check_ports(policy.ports, Ports.of(setup.plant))
    config = {key: value for key, value in setup.config.items() if key not in _SET_BY_DESIGN}
    name, config = f"evaluate seed={setup.seed}", config | {"policy": source}
    with tracked(setup.tracking, setup.name, name) as tracker, claimed(folder, _FILES):
        settings = write_config(folder, config)
        tracker.log_config(config)
        yield tracker, settings
        tracker.log_files(folder, _FILES)
    prune(cache_limit())


def names_its_case(source: str) -> bool:
    """Opening a policy must not run a file just because the policy names it."""
    plant = open_policy(source).origin.get("plant")
    return bool(plant and plant["name"] not in ("file", "signals"))


def origin_case(source: str | None, overrides: Sequence[str]) -> list[str]:
    """What goes before the overrides: the plant that the stored policy was designed for."""
    keys = [each.partition("=")[0].lstrip("+~") for each in overrides]
    for key in keys:
        if key.partition(".")[0] in _SET_BY_DESIGN:
            raise DCVError(f"{key} is part of the saved policy. To change it, design a new one.")
    stored = open_policy(source).origin if source else {}
    if "case" in keys:
        return []
    origin = {k: v for k, v in stored.items() if k in _INHERITED}
    if "plant" not in keys:
        origin["plant"] = stored.get("plant")
        if not (source and names_its_case(source)):
            raise DCVError(
                "The policy does not hold its plant's equations. Name them after the policy, as a "
                "file (my_plant.py), as case=NAME or, in Python, as a Plant."
            )
    return [stored_case(origin)]


def _check_ports(policy: Ports, plant: Ports) -> None:
    def described(ports: Ports) -> str:
        reads, sets = ([each.name for each in side] for side in (ports.readings, ports.inputs))
        return f"measurements {reads}, inputs {sets} and dt={ports.dt:g}"

    if described(policy) != described(plant):
        raise DCVError(
            f"The policy has {described(policy)}, but the plant has {described(plant)}. Name the "
            "plant that it was designed for, or choose measurements with sensors.use."
        )
    signals = zip(
        policy.measurements + policy.inputs, plant.measurements + plant.inputs, strict=True
    )
    units = [(f"'{a.name}'", a.unit, b.unit) for a, b in signals if a.unit != b.unit]
    if in_seconds(1, policy.time_unit) != in_seconds(1, plant.time_unit):
        units.append(("time", policy.time_unit, plant.time_unit))
    for name, one, other in units:
        if one and other:
            message = "The policy has %s in '%s' and the plant in '%s'; nothing is converted."
            logging.getLogger("dcvframe").warning(message, name, one, other)
