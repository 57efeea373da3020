"""`dcvframe reproduce`: the runs that `conf/paper.yaml` lists, and one report on them."""

import csv
import dataclasses
import importlib.resources
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml

from ..app.config import compose
from ..app.job import execute
from ..app.run_folder import claimed, write_metrics
from ..app.search_path import CONFIG_MODULE
from ..app.settings import Setup, build_setup
from ..app.tracking import tracked
from ..base.validation import construct
from ..evaluation.outcome import Outcome
from ..execution.progress import progress
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, nominal_scenario
from ..policy.policy import changed
from ..report.page import Section, write_page
from .report import Finished, paper_sections
from .spec import PaperSpec
from .timing import policy_seconds, resolve_seconds

_FILES = ("metrics.json", "figures", "report.html")
_TIMED_SOLVERS = ("newton", "grid")


def reproduce(folder: Path, overrides: Sequence[str] = ()) -> list[Section]:
    """Make every run, each with `overrides` added, as a child of one MLflow run."""
    spec = construct(PaperSpec, yaml.safe_load(_shipped("paper.yaml")), "paper")
    # Another choice in a group may not have the settings of the default one.
    chosen = {each.partition("=")[0] for each in overrides}
    shared = [each for each in spec.overrides if each.partition(".")[0] not in chosen]
    setups = {
        name: build_setup(compose([*shared, *run.overrides, *overrides, "name=reproduce"])[0])
        for name, run in spec.runs.items()
    }
    first = next(iter(setups.values()))
    runs: dict[str, Finished] = {}
    title, names = f"paper seed={first.seed}", [*_FILES, *spec.runs]
    with tracked(first.tracking, first.name, title) as parent, claimed(folder, names):
        for name, run in progress("Runs", len(spec.runs), spec.runs.items()):
            setup = dataclasses.replace(setups[name], name=name)
            tests = _test_scenarios(setup.plant, run.test_states)
            result, outcome = execute(
                setup, folder / name, run_name=name, parent=parent, test_scenarios=tests
            )
            if outcome and result.dataset:
                timing = {"timing": _timing(setup, outcome)} if run.timed else {}
                runs[name] = Finished(
                    outcome, result.dataset, result.metrics | timing, setup.ocp_solver
                )

        metrics = write_metrics(folder, {"runs": {name: run.metrics for name, run in runs.items()}})
        sections = paper_sections(spec, runs, [*shared, *overrides])
        write_page(folder, spec.title, sections)
        parent.log_metrics(metrics["runs"], {})
        parent.log_files(folder, _FILES)
    return sections


def _shipped(name: str) -> str:
    return importlib.resources.files(CONFIG_MODULE).joinpath(name).read_text("utf-8")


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
        for role, fitted in outcome.policies.items():
            policy = changed(fitted, solver=solver)
            seconds[f"{role}_{name}"] = policy_seconds(plant, policy, reference)
    return {f"{name}_ms": 1000 * each for name, each in seconds.items()}
