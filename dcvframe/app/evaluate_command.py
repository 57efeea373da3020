"""`dcvframe evaluate`: the test of a saved policy, on new scenarios and maybe another plant."""

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..base.errors import DCVError
from ..data.dataset import DATASET, load_dataset
from ..execution.pruning import cache_limit, prune
from ..plant.variables import in_seconds
from ..policy.policy import Policy
from ..policy.storage import StoredPolicy
from ..report.run_report import write_run_report
from ..signals.ports import Ports
from .config import compose, stored_case
from .loading import open_policy
from .pipeline import Pipeline
from .run_folder import claimed, write_config, write_metrics
from .settings import build_setup
from .tracking import tracked

_FILES = ("config.yaml", "metrics.json", "figures", "report.html")
_SET_BY_DESIGN = (
    "model",
    "baseline",
    "online_solver",
    "dataset",
    "window",
    "estimator",
    "safety",
    "refinement",
)


def evaluate(
    source: str, overrides: Sequence[str], out: Path | None
) -> tuple[dict[str, Any], Path]:
    """The metrics, and the folder that holds them and the report."""
    stored = open_policy(source)
    config, runs = compose(_with_origin(stored, overrides))
    setup, folder = build_setup(config), (out or runs).resolve()
    if (folder / "policy").exists():
        raise DCVError(
            f"'{folder}' holds the run that designed a policy, with its own metrics and report. "
            f"Choose another folder, such as --out '{folder / 'evaluation'}'."
        )
    _check_ports(stored.law.ports, Ports.of(setup.plant))
    policy, beside = Policy(stored.law), Path(source).parent / "dataset"
    dataset = load_dataset(beside) if DATASET.holds(beside) else None
    config = {key: value for key, value in config.items() if key not in _SET_BY_DESIGN}

    name = f"evaluate seed={setup.seed}"
    with tracked(setup.tracking, setup.name, name) as tracker, claimed(folder, _FILES):
        settings = write_config(folder, config | {"policy": source})
        tracker.log_config(config | {"policy": source})
        pipeline = Pipeline(setup, folder)
        reference = pipeline.reference(dataset, purpose="evaluation")
        figures = {"name": setup.name, "seed": setup.seed}
        outcome = pipeline.assess({"policy": policy}, reference)
        metrics = write_metrics(folder, {**figures, **outcome.metrics, "run_id": tracker.run_id})
        if config["report"]:
            write_run_report(folder, outcome, metrics, dataset, {}, settings)
        tracker.log_metrics(metrics, {})
        tracker.log_files(folder, _FILES)
    prune(cache_limit())
    return metrics, folder


def _with_origin(stored: StoredPolicy, overrides: Sequence[str]) -> list[str]:
    """Overrides on top of the plant that the policy was designed for."""
    keys = [each.partition("=")[0].lstrip("+~") for each in overrides]
    for key, fixed in itertools.product(keys, _SET_BY_DESIGN):
        if key.partition(".")[0] == fixed:
            raise DCVError(f"{key} is part of the saved policy. To change it, design a new one.")
    if "case" in keys:
        return list(overrides)
    origin = {key: stored.origin.get(key) for key in ("name", "sensors", "ranges")}
    origin |= {key: value for key, value in stored.origin.items() if key == "safety"}
    if "plant" not in keys:
        origin["plant"] = stored.origin.get("plant")
        kind = (origin["plant"] or {"name": "file"})["name"]
        # Opening a policy must not run a file just because the policy names it.
        if kind in ("file", "signals"):
            raise DCVError(
                "The policy does not hold its plant's equations. Name them after the policy, as a "
                "file (my_plant.py) or as case=NAME."
            )
    return [stored_case(origin), *overrides]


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
