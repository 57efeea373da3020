"""Our results beside the published ones."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..data.dataset import Dataset
from ..evaluation.outcome import Outcome
from ..plant.scenarios import nominal_scenario
from ..report import runs_figure
from ..report.map_figure import map_beside_inputs
from ..report.page import Image, Section
from ..report.plotting import png
from ..report.tables import Table, gap, number
from ..solving.multistart import find_optima
from ..solving.ocp_solver import OCPSolver
from .spec import Column, FigureSpec, PaperSpec, Row, TableSpec


@dataclass(frozen=True, eq=False)
class Finished:
    """One of the spec's runs."""

    outcome: Outcome
    dataset: Dataset
    metrics: Mapping[str, Any]
    solver: OCPSolver


def paper_sections(
    spec: PaperSpec, runs: Mapping[str, Finished], overrides: Sequence[str]
) -> list[Section]:
    """The report's sections, filled in from the runs."""
    settings = f"Settings: the defaults{', with ' if overrides else ''}{' '.join(overrides)}."
    return [Section("About", [*spec.introduction, settings])] + [
        Section(
            section.title,
            section.text,
            _table(section.table, runs) if section.table else None,
            _image(section.figure, runs) if section.figure else None,
        )
        for section in spec.sections
    ]


def _table(spec: TableSpec, runs: Mapping[str, Finished]) -> Table:
    rows = []
    for row in spec.rows:
        published = itertools.chain(row.paper, itertools.repeat(""))
        cells = (_cell(runs[row.run].metrics, row, c, next(published)) for c in spec.columns)
        rows.append([row.label, *cells])
    return Table(["ours (paper)", *(column.label for column in spec.columns)], rows)


def _cell(metrics: Mapping[str, Any], row: Row, column: Column, published: str) -> str:
    value: Any = metrics
    for key in column.metric.format(role=row.role).split("."):
        value = value.get(key) if value else None
    text = gap if column.metric.endswith("gap_percent") else number
    ours = text(None if value is None else column.factor * value, column.digits)
    return f"{ours} ({published})" if published else ours


def _image(spec: FigureSpec, runs: Mapping[str, Finished]) -> Image:
    return Image(spec.name, png(lambda: _figure(spec, [runs[name] for name in spec.runs])))


def _figure(spec: FigureSpec, runs: Sequence[Finished]) -> Figure:
    outcome, plant = runs[0].outcome, runs[0].outcome.main.plant
    if spec.kind == "map":
        return map_beside_inputs(outcome, runs[0].dataset.samples, spec.zoom)
    if spec.kind == "losses":
        return runs_figure.losses(outcome)
    if spec.kind == "modes":
        scenario = dataclasses.replace(nominal_scenario(plant), x0=np.array(spec.state))
        return runs_figure.modes(plant, find_optima(plant, runs[0].solver, scenario).modes)
    return runs_figure.forms([run.outcome for run in runs])
