"""Models from recorded data: `fit` and `identify`. The commands call these functions too."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from threadpoolctl import threadpool_limits

from ..base.errors import DCVError
from ..identification.choosing import check_excitation, chosen
from ..identification.fitting import fit_plant
from ..identification.free_runs import FreeRun, error_of
from ..identification.neural import free_run
from ..identification.records import Records, Run, TableOptions, read_records
from ..identification.sampled import Sampled, recorded, without_spikes
from ..identification.unknowns import fitted_plant, unknowns
from ..importing.identified import Equations
from ..plant.plant import Plant
from ..report.model_report import free_run_section, sections
from ..report.page import Section, write_page
from .arguments import Location, plant_choice
from .config import compose
from .run_folder import write_metrics
from .settings import build_plant
from .studies import Shown, study

_MOST_SAMPLES = 4000  # that a model is identified from; more rows are averaged


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """A finished fit. Printed, or in a notebook, it shows its estimates and errors.

    Attributes:
        plant: With the 95 % range of each fitted constant, its lags and delays, and its noise.
        values: The estimates by name.
        ranges: Their 95 % confidence ranges.
        confounded: Groups of names that the data cannot tell apart, or says nothing of.
        errors: By measurement, the root mean square error of a free run.
        metrics: The content of `metrics.json`, with the initial states and what was left out.
        report: The file `report.html`.
    """

    plant: Plant
    values: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    confounded: Sequence[tuple[str, ...]]
    errors: Mapping[str, float]
    metrics: Mapping[str, Any]
    report: Path

    def _shown(self) -> tuple[Path, Sequence[Section]]:
        return self.report.parent, sections(self.metrics)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Shown):
    """An identified model, for `Plant.from_model`. Printed, it shows its form and its errors.

    Attributes:
        folder: Holds `model/`, `metrics.json` and `report.html`.
        errors: By output, the root mean square error of a free run on the data that was kept out.
        metrics: The content of `metrics.json`, with orders, gains and dead times.
    """

    folder: Path
    errors: Mapping[str, float]
    metrics: Mapping[str, Any]

    def test(self, data: Any, **table: Unpack[TableOptions]) -> dict[str, float]:
        """By output, that error on other data. Its first readings, at most 50, set the start."""
        model = Equations.read(self.folder / "model")
        outputs = {each.output.name: each.output.unit for each in model.responses}
        inputs, clock = {e.name: e.unit for e in model.inputs}, (model.step, model.time_unit)
        runs, found = read_records(data, outputs, inputs, clock, table).runs, {}
        for each in model.responses:
            sampled = (Sampled.of(run, model.inputs, each.output, model.step) for run in runs)
            found[each.output.name] = error_of([free_run(each, own) for own in sampled])
        return found

    def _shown(self) -> tuple[Path, Sequence[Section]]:
        return self.folder, sections(self.metrics)


def fit(
    plant: Plant | Location,
    data: Any,
    estimate: Sequence[str] | None = None,
    *,
    held_out: Any = 0.2,
    folder: Location | None = None,
    tracking: bool = True,
    **table: Unpack[TableOptions],
) -> Fit:
    """Fit a plant's constants, lags and dead times to recorded data.

    The sensors' noise and each run's initial states are always estimated too.

    Args:
        plant: A `Plant`, the name of a case, or a Python file that defines a plant.
        data: A table's path, a pattern such as "runs/*.csv", a DataFrame, or a list of these.
        estimate: Constant disturbances and parameters by name, and "NAME lag" or "NAME delay" of
            an input; "lag" and "delay" mean every input's. By default, the uncertain constants.
        held_out: The share at the end of the data that is kept for the free run, or other data.
        folder: Where to write; by default `outputs/NAME/TIME`.
        tracking: Whether to record it in MLflow.
        table: `columns`, `decimal`, `encoding` and `sheet`, as for `dataset=table`.
    """
    built = plant if isinstance(plant, Plant) else build_plant(compose(plant_choice(plant))[0])
    if not (wanted := unknowns(built, estimate)):
        raise DCVError(
            "There is nothing to estimate. Name constants, 'lag' or 'delay' in `estimate`; declare "
            'a constant of the equations as in Disturbance("UA", values=(4, 8)). For a plant '
            "from `Plant.from_model`, run `identify` on the new data instead."
        )
    others = {each.name: each.unit for each in built.disturbances}
    inputs = {each.name: each.unit for each in built.inputs}
    sensors = {each.name: each.unit for each in built.measurements if each.name not in others}
    read = {each.name for each in built.measurements} - {each.name for each in built.parameters}

    def records(source: Any) -> Records:
        clock = built.horizon.dt, built.horizon.unit
        bounds = {each.name: each.bounds for each in built.inputs}
        optional = [*sensors, *others.keys() - read]
        found = read_records(
            source, sensors, inputs | others, clock, table, optional=optional, bounds=bounds
        )
        if not any(name in run.values for run in found.runs for name in sensors):
            raise DCVError(f"The data has none of {list(sensors)}. Give the names in `columns`.")
        return found

    whole = records(data)
    runs, tested, tested_on = _split(whole, held_out, records)
    found = fit_plant(built, wanted, runs, tested)
    sure, left_out = found.confidence, dict(whole.left_out)
    left_out |= {f"'{n}' is an outlier": count for n, count in found.outliers.items() if count}
    metrics = _of_the_data(whole, found.free_runs, found.noise, sensors) | {
        "estimates": {
            name: {"value": found.values[name], "range": list(sure.ranges[name]), "unit": unit}
            for name, unit, *_ in wanted
        },
        "design_ranges": {name: list(each) for name, each in sure.design.items()},
        "confounded": list(map(list, sure.confounded)),
        "initial_states": list(found.starts),
        "left_out": left_out,
        "tested_on": tested_on,
        "time_unit": built.horizon.unit,
    }
    metrics |= {"name": built.name, "kind": "fit"}
    place, stored = _written(folder, metrics, found.free_runs, tracking=tracking)
    errors = {name: error_of(each) for name, each in found.free_runs.items()}
    new = fitted_plant(built, found.values, sure.design, found.noise)
    return Fit(
        new, found.values, sure.ranges, sure.confounded, errors, stored, place / "report.html"
    )


def identify(
    data: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    dt: float | None = None,
    time_unit: str = "s",
    held_out: Any = 0.25,
    name: str = "identified",
    folder: Location | None = None,
    tracking: bool = True,
    **table: Unpack[TableOptions],
) -> Model:
    """Identify a model of a stable plant from recorded data alone.

    The other arguments are those of `fit`.

    Args:
        inputs: The columns that drive the plant, measured disturbances among them.
        outputs: Those that it should give.
        dt: The time between rows, for a table with no column "time".
        time_unit: The model's, and that of a column of times which states none.
        held_out: What the order, and whether there is a neural part, are chosen on.
    """
    inputs, outputs = (
        [each] if isinstance(each, str) else list(each) for each in (inputs, outputs)
    )
    if not (inputs and outputs) or len({*inputs, *outputs}) < len(inputs) + len(outputs):
        raise DCVError("Name at least one input and one output, and each signal only once.")
    if dt is not None and not (isinstance(dt, int | float) and 0 < dt < math.inf):
        raise DCVError(f"dt={dt} is no time between rows; give a positive number.")

    def records(source: Any) -> Records:
        names = dict.fromkeys(outputs, ""), dict.fromkeys(inputs, "")
        return without_spikes(read_records(source, *names, (dt, time_unit), table), outputs)

    whole = records(data)
    runs, tested, tested_on = _split(whole, held_out, records)
    if not tested:
        raise DCVError("No data is kept out to choose a model on. Give a larger `held_out`.")
    step = max(whole.step, sum(run.t[-1] for run in whole.runs) / _MOST_SAMPLES)
    check_excitation(runs, inputs, step, time_unit)
    driving = [recorded(whole, each) for each in inputs]
    with threadpool_limits(1):
        found = {
            each: chosen(
                runs, tested, whole.runs, driving, recorded(whole, each), (step, time_unit)
            )
            for each in outputs
        }
    free_runs = {key: each.free_runs for key, each in found.items()}
    noise = {key: each.response.noise for key, each in found.items()}
    metrics = _of_the_data(whole, free_runs, noise, whole.units) | {
        "outputs": {key: each.figures(inputs) for key, each in found.items()},
        "tested_on": tested_on,
        "time_unit": time_unit,
    }
    model = Equations(driving, [each.response for each in found.values()], step, time_unit)
    metrics |= {"name": name, "kind": "identify"}
    place, stored = _written(folder, metrics, free_runs, model, tracking=tracking)
    return Model(place, {key: error_of(each) for key, each in free_runs.items()}, stored)


def _split(whole: Records, held_out: Any, read: Any) -> tuple[Sequence[Run], Sequence[Run], str]:
    """The runs to fit and those to test, and what the latter are in words."""
    if not isinstance(held_out, int | float):
        return whole.runs, read(held_out).runs, "other data"
    if not 0 <= held_out <= 0.5:
        raise DCVError(f"held_out={held_out} is no share from 0 to 0.5. Give one, or other data.")
    runs, tested = whole.split(held_out)
    where = f"the last {100 * held_out:g} % of the data, which was kept out"
    return runs, tested, where if tested else "the data that was fitted, since none was kept out"


def _of_the_data(
    whole: Records,
    free_runs: Mapping[str, Sequence[FreeRun]],
    noise: Mapping[str, float],
    units: Mapping[str, str],
) -> dict[str, Any]:
    signals = {
        name: {"error": error_of(each), "noise": noise[name], "unit": units[name]}
        for name, each in free_runs.items()
    }
    return {"signals": signals, **whole.counts}


def _written(
    folder: Location | None,
    metrics: Mapping[str, Any],
    free_runs: Mapping[str, Sequence[FreeRun]],
    model: Equations | None = None,
    *,
    tracking: bool,
) -> tuple[Path, dict[str, Any]]:
    """The folder, and the metrics as they are stored."""
    name, kind = metrics["name"], metrics["kind"]
    with study(folder, name, kind, tracking=tracking) as (place, tracker):
        if model:
            model.write(place / "model")
        first, *others = sections(stored := write_metrics(place, metrics))
        write_page(place, f"{name}: {kind}", [first, free_run_section(stored, free_runs), *others])
        tracker.log_metrics(stored, {})
    return place, stored
