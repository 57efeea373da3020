"""`sensors`: which measurements are worth their price."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ..base.errors import DCVError
from ..estimation.estimator_choice import EstimatorSettings
from ..evaluation.performance import evaluate
from ..plant.plant import Plant
from ..report.page import Section, write_page
from ..report.sensors_report import price_section, sensor_sections
from ..selection.choice import chosen_sets
from ..selection.screening import Screening, Sensors
from .api import prepared
from .arguments import Location, Settings
from .job import execute
from .pipeline import Pipeline
from .result import Result
from .run_folder import write_metrics
from .settings import Setup, build_setup
from .studies import Shown, study

_MOST, _SOLVED = 5, 32  # sensors in a set, by default; scenarios for the gap of all candidates


@dataclass(frozen=True, eq=False, repr=False)
class SensorChoice(Shown):
    """The best sets of sensors. Printed, or in a notebook, it shows them with their losses.

    Attributes:
        best: By their size, the names in the sets that lose least.
        losses: By size, their gaps in percent.
        choice: The cheapest set that loses about as little as any, with the sensors that are kept.
        result: Its full design, unless none was asked for.
        metrics: The content of `metrics.json`.
        report: The file `report.html`.
    """

    best: Mapping[int, tuple[str, ...]]
    losses: Mapping[int, float]
    choice: tuple[str, ...]
    result: Result | None
    metrics: Mapping[str, Any]
    report: Path

    def _shown(self) -> tuple[Path, Sequence[Section]]:
        return self.report.parent, sensor_sections(self.metrics)


def sensors(
    plant: Plant | Location,
    *,
    most: int = _MOST,
    spare: bool = False,
    design: bool = True,
    folder: Location | None = None,
    config: Mapping[str, Any] | None = None,
    **settings: Unpack[Settings],
) -> SensorChoice:
    """Find the best set of each size among the plant's measurements, by its loss in closed loop.

    The candidates are those with noise and a price. The other arguments are those of `design`.

    Args:
        plant: A `Plant`, the name of a case, or a Python file that defines a plant.
        most: The largest set to look for.
        spare: Whether a set is judged by its worst loss with any one of its sensors lost.
        design: Whether the choice is then designed in full, in the subfolder `design`.
    """
    setup, place = prepared(plant, folder, config, settings)
    every, previewed = (
        setup.plant.measurements,
        [e.name for e in setup.plant.disturbances if e.preview],
    )
    prices = {e.name: e.price for e in every if e.noise and e.price and e.name not in previewed}
    if not setup.plant.modelled or len(prices) < 2:
        raise DCVError(
            "There is nothing to choose from. Give the plant its equations and at least two "
            'candidates with noise and a price, as in Measurement("T2", noise=0.2, price=3).'
        )
    if not isinstance(most, int) or most < 1:
        raise DCVError(f"most={most!r} is not valid: give the largest set's size, from 1 up.")
    with study(place, setup.name, "sensors", tracking=setup.tracking) as (out, tracker):
        found = _screened(setup, out, prices, min(most, len(prices)), spare=spare)
        kept = [each.name for each in every if each.name not in prices]
        use = [each.name for each in every if each.name in (*kept, *found["choice"]["sensors"])]
        found |= {"name": setup.name, "kind": "sensors", "kept": kept, "design": None}
        stored, result = _written(out, found), None
        if design:
            own = {**setup.config, "sensors": {"use": use, "noise": _noise(setup, use)}}
            built = plant if isinstance(plant, Plant) else None
            result = execute(build_setup(own, built), out / "design")[0]
            figures = {"gap_percent": result.metrics["policy"]["gap_percent"]}
            stored = _written(
                out, found | {"design": figures | {"verdict": result.metrics["verdict"]}}
            )
        tracker.log_metrics({key: each for key, each in stored.items() if key != "tried"}, {})
    sets = {len(each["sensors"]): each for each in found["sets"]}
    best = {size: tuple(each["sensors"]) for size, each in sets.items()}
    losses = {size: each["loss_percent"] for size, each in sets.items()}
    return SensorChoice(best, losses, tuple(use), result, stored, out / "report.html")


def _noise(setup: Setup, use: list[str]) -> dict[str, float] | None:
    """Any that the settings changed, for those sensors alone."""
    own = {each.name: each.noise for each in setup.plant.measurements if each.name in use}
    return own if setup.config["sensors"]["noise"] else None


def _screened(
    setup: Setup, folder: Path, prices: Mapping[str, float], most: int, *, spare: bool
) -> dict[str, Any]:
    """The law only imitates the optimum, since a hedge would suit one set alone."""
    evaluation = replace(setup.evaluation, scenarios=_SOLVED, sampling="sobol")
    own = replace(setup, estimator=EstimatorSettings("ekf", offset_free=False), risk=None)
    pipeline = Pipeline(replace(own, evaluation=evaluation), folder)
    policy = pipeline.imitation(dataset := pipeline.dataset())[0].policy
    reference = pipeline.reference(dataset, policy)
    with pipeline.stage("sensors") as log:
        tested = evaluate(policy, reference, setup.workers)
        if not np.isfinite(tested.gap):
            raise DCVError(
                "Even with every candidate, runs fail or the optimum costs nothing, so there is no "
                "loss to compare. Design the plant with all its sensors first, and mend that."
            )
        screening = Screening(
            policy.law, tested, Sensors(prices), evaluation.tolerance, setup.workers
        )
        options: Any = {"spare": spare, "slack": setup.refinement.target_gap, "seed": setup.seed}
        found = chosen_sets(setup.plant, screening, prices, most, log=log, **options)
    return found | {"decisions": pipeline.decisions, "seconds": pipeline.seconds}


def _written(folder: Path, metrics: Mapping[str, Any]) -> dict[str, Any]:
    first, *others = sensor_sections(stored := write_metrics(folder, metrics))
    write_page(folder, f"{metrics['name']}: sensors", [first, price_section(stored), *others])
    return stored
