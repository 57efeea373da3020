"""`dcvframe reproduce`: the runs that `conf/paper.yaml` lists, and one report on them."""

import csv
import dataclasses
import importlib.resources
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml

from ..evaluation.outcome import Outcome
from ..evaluation.timing import policy_seconds, resolve_seconds
from ..parallel import progress
from ..problem.plant import Plant
from ..problem.scenarios import Scenario, nominal_scenario
from ..report.page import Section, write_page
from ..report.paper_report import Finished, paper_sections
from ..report.paper_spec import PaperSpec, RunSpec
from ..runtime.policy import Policy
from ..validation import construct
from .config import CONFIG_MODULE, compose
from .job import Shared, execute, make_room
from .settings import Setup, build_setup
from .tracking import Tracker, tracked

_FILES = ("metrics.json", "figures", "report.html")
_TIMED_SOLVERS = ("newton", "grid")


def reproduce(folder: Path, overrides: Sequence[str] = ()) -> list[Section]:
    """Make every run, each with `overrides` added, as a child of one MLflow run."""
    spec = construct(PaperSpec, yaml.safe_load(_shipped("paper.yaml")), "paper")
    setups = {
        name: build_setup(compose([*run.overrides, *overrides, "name=reproduce"])[0])
        for name, run in spec.runs.items()
    }
    first = next(iter(setups.values()))
    runs: dict[str, Finished] = {}
    with tracked(first.tracking, first.name, f"paper seed={first.seed}") as parent:
        make_room(folder, [*_FILES, *spec.runs])
        for name, run in progress("Runs", len(spec.runs), spec.runs.items()):
            setup = setups[name]
            shared = _shared(name, run, setup.plant, runs, parent)
            result, outcome = execute(dataclasses.replace(setup, name=name), folder / name, shared)
            timing = {"timing": _timing(setup, outcome)} if run.timed else {}
            runs[name] = Finished(outcome, result.metrics | timing, setup.ocp_solver)

        metrics = {name: run.metrics for name, run in runs.items()}
        text = json.dumps({"format_version": 1, "runs": metrics}, indent=1)
        (folder / "metrics.json").write_text(text, encoding="utf-8")
        sections = paper_sections(spec, runs, overrides)
        write_page(folder, spec.title, sections)
        if parent:
            parent.log_metrics(metrics, {})
            parent.log_files(folder, _FILES)
    return sections


def _shipped(name: str) -> str:
    return importlib.resources.files(CONFIG_MODULE).joinpath(name).read_text("utf-8")


def _shared(
    name: str, run: RunSpec, plant: Plant, done: dict[str, Finished], parent: Tracker | None
) -> Shared:
    if run.data_from:
        earlier = done[run.data_from].outcome
        return Shared(name, parent, earlier.dataset, earlier.main.reference)
    return Shared(name, parent, test_scenarios=_test_scenarios(plant, run.test_states))


def _test_scenarios(plant: Plant, file: str | None) -> list[Scenario] | None:
    if file is None:
        return None
    nominal = nominal_scenario(plant)
    return [
        dataclasses.replace(nominal, x0=np.array([float(row[s.name]) for s in plant.states]))
        for row in csv.DictReader(_shipped(file).splitlines())
    ]


def _timing(setup: Setup, outcome: Outcome) -> dict[str, float]:
    plant, reference = setup.plant, outcome.main.reference
    seconds = {"resolve": resolve_seconds(plant, setup.ocp_solver, reference)}
    for name in _TIMED_SOLVERS:
        solver = build_setup(compose([f"online_solver={name}"])[0], plant).online_solver
        for role, performance in outcome.performances.items():
            fitted = performance.policy
            policy = Policy(fitted.ports, fitted.features, fitted.dcv, solver)
            seconds[f"{role}_{name}"] = policy_seconds(plant, policy, reference)
    return {f"{name}_ms": 1000 * each for name, each in seconds.items()}
