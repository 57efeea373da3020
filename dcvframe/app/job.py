"""One whole run: the pipeline, its files and its record in MLflow."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..base.arrays import Array
from ..data.dataset import Dataset, save_dataset
from ..deployment.trial import write_trial
from ..evaluation.imitation import Imitation, imitation_metrics, split
from ..evaluation.outcome import Outcome
from ..execution.pruning import cache_limit, prune
from ..loop.accurate import run_closed_loop
from ..plant.scenarios import Scenario, draw_scenarios
from ..plant.trajectory import readings
from ..policy.policy import Policy
from ..policy.storage import StoredPolicy, write_policy
from ..report.imitation_report import write_imitation_report
from ..report.run_report import write_run_report
from .origins import PLANTS
from .pipeline import Pipeline
from .result import Result
from .run_folder import FILES, claimed, write_config, write_metrics
from .settings import Setup
from .tracking import Tracker, tracked

_ORIGIN = ("name", "plant", "sensors", "ranges", "risk", "robust")
_EXAMPLE_STEPS = 50


def execute(
    setup: Setup,
    folder: Path,
    *,
    run_name: str | None = None,
    parent: Tracker | None = None,
    test_scenarios: Sequence[Scenario] | None = None,
) -> tuple[Result, Outcome | None]:
    """Run every stage, and write each file as soon as it is known.

    A plant without a model has no closed loop, and so no `Outcome`.
    """
    config, folder = setup.config, folder.resolve()
    names = config["model"]["name"], config["online_solver"]["name"]
    name = run_name or f"{' '.join(names)} seed={setup.seed}"
    with tracked(setup.tracking, config["name"], name, parent) as tracker, claimed(folder):
        settings = write_config(folder, config)
        tracker.log_config(config)
        pipeline = Pipeline(setup, folder, tracker)
        dataset = pipeline.dataset()
        held_out: list[Dataset] = []
        if not setup.plant.modelled:
            dataset, *held_out = split(dataset, setup.seed)
        origin = {key: config.get(key) for key in _ORIGIN}
        if setup.safety and setup.safety.rates:  # they are part of the plant
            origin["safety"] = {"rates": setup.safety.rates}

        def keep(policy: Policy) -> None:
            example = _example(setup, policy, dataset)[:_EXAMPLE_STEPS]
            write_policy(StoredPolicy(policy.law, *names, origin, example), folder / "policy")

        design = pipeline.design(dataset, keep)
        dataset = design.dataset
        save_dataset(dataset, folder / "dataset")

        policies, outcome, evidence = pipeline.policies(design), None, None
        figures: dict[str, Any] = {"name": setup.name, "seed": setup.seed, **design.metrics}
        if held_out:
            validation, test = held_out
            tests = {role: Imitation.of(each, test) for role, each in policies.items()}
            figures |= imitation_metrics(tests, Imitation.of(design.policy, validation))
        else:
            reference = pipeline.reference(dataset, design.policy, test_scenarios)
            outcome, evidence = pipeline.evidence(policies, reference, design.nominal)
            figures |= outcome.metrics
            write_trial(outcome.main.reference, folder / "policy")
        for role in policies:
            figures[role]["model"] = config["model" if role == "policy" else role]["name"]
        figures |= {"decisions": pipeline.decisions, "interrupted": pipeline.budget.interrupted}
        figures |= {"seconds": pipeline.seconds, "run_id": tracker.run_id}
        metrics = write_metrics(folder, figures, judged=True)
        if config["report"]:
            with pipeline.stage("report"):
                if outcome:
                    parts = dataset, pipeline.curves, settings, evidence.worst if evidence else None
                    write_run_report(folder, outcome, metrics, *parts)
                else:
                    write_imitation_report(folder, tests, metrics, pipeline.curves, settings)
        tracker.log_metrics(metrics, pipeline.curves)
        tracker.log_files(folder, FILES)
        tracker.log_model(folder / "policy", design.policy.law)
    prune(cache_limit())
    PLANTS[design.policy] = setup.plant
    made = design.policy, policies.get("baseline"), dataset, tracker.run_id, setup.plant
    return Result(folder, metrics, *made), outcome


def _example(setup: Setup, policy: Policy, dataset: Dataset) -> Array:
    """One run's measurements. Behind an estimator, the dataset holds states instead."""
    if not policy.law.estimator:
        return dataset.recordings[0].y
    [scenario] = draw_scenarios(setup.plant, 1, "random", setup.seed, "example")
    run = run_closed_loop(setup.plant, policy, scenario).trajectory
    y = readings(setup.plant, scenario, run.x[: max(1, run.steps)])
    return y[[policy.window.arriving(step) for step in range(len(y))]]
