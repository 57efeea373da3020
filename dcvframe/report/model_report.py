"""The reports of `fit` and `identify`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..identification.free_runs import FreeRun
from .grades import quantity
from .page import Image, Section
from .plotting import STYLES, label, legend, panels, png
from .tables import Table, number

_Metrics = Mapping[str, Any]
_SHOWN = 3  # runs


def sections(metrics: _Metrics) -> list[Section]:
    first = _estimates(metrics) if metrics["kind"] == "fit" else _model(metrics)
    return [first, _errors(metrics), data_section(metrics)]


def _estimates(metrics: _Metrics) -> Section:
    rows = [
        [label(name, each["unit"]), *(number(v, 5) for v in (each["value"], *each["range"]))]
        for name, each in metrics["estimates"].items()
    ]
    notes = [
        f"The data says nothing of '{group[0]}'."
        if len(group) == 1
        else f"The data cannot tell {', '.join(map(repr, group))} apart; fix one, or move the "
        "plant in other ways. The design's ranges for each take the others as they were fitted."
        for group in metrics["confounded"]
    ]
    table = Table(["", "estimate", "95 % from", "to"], rows)
    return Section("Estimates", notes, table)


def _model(metrics: _Metrics) -> Section:
    rows = [
        [name, source, number(each["gains"][source]), number(each["dead_times"][source])]
        for name, each in metrics["outputs"].items()
        for source in each["gains"]
    ]
    notes = []
    for name, each in metrics["outputs"].items():
        form = f"has {each['units']} neural units" if each["units"] else "is linear"
        errors = f"the best linear model errs by {number(each['linear_error'])}"
        if each["neural_error"]:
            errors += f", and the best neural one by {number(each['neural_error'])}"
        slowest = quantity(each["time_constant"], metrics["time_unit"])
        notes.append(
            f"'{name}' has order {each['order']} and a slowest time constant of {slowest}, and "
            f"{form}. In the test, {errors}."
        )
    header = ["output", "input", "linear gain", label("dead time", metrics["time_unit"])]
    return Section("Model", notes, Table(header, rows, 2))


def _errors(metrics: _Metrics) -> Section:
    rows = [
        [label(name, each["unit"]), number(each["error"]), number(each["noise"])]
        for name, each in metrics["signals"].items()
    ]
    table = Table(["", "error of a free run, RMS", "noise"], rows)
    return Section("Errors", [f"The free runs are on {metrics['tested_on']}."], table)


def data_section(metrics: _Metrics) -> Section:
    runs = metrics["runs"]
    used = f"The data has {metrics['rows']:,} rows in {runs} run{'s' * (runs > 1)}."
    rows = [[reason, f"{count:,}"] for reason, count in metrics["left_out"].items()]
    table = Table(["left out because", "count"], rows) if rows else None
    return Section("Data", [used + " None of it was faulty." * (not rows)], table)


def as_text(sections: Sequence[Section]) -> str:
    parts = ([each.table.as_text()] if each.table else [] for each in sections)
    blocks = ("\n".join([*t, *each.paragraphs]) for t, each in zip(parts, sections, strict=True))
    return "\n\n".join(blocks)


def free_run_section(metrics: _Metrics, runs: Mapping[str, Sequence[FreeRun]]) -> Section:
    def draw() -> Figure:
        count = min(_SHOWN, *map(len, runs.values()))
        figure, axes = panels(count * len(runs), count, 1.9)
        shown = [(name, each) for name, own in runs.items() for each in own[:count]]
        for panel, (name, (t, y, predicted, used)) in zip(axes, shown, strict=True):
            panel.plot(t, y, ".", color="#8a8a8a", markersize=3, label="readings")
            panel.plot(t, predicted, **STYLES["policy"], label="model")
            if used:
                panel.axvspan(t[0], t[used - 1], color="#eeeeee", zorder=0, label="sets the start")
            if np.isfinite(predicted).any() and len(y):  # an outlier must not flatten the rest
                ends = [*np.quantile(y, [0.01, 0.99]), np.nanmin(predicted), np.nanmax(predicted)]
                room = 0.1 * np.ptp(ends) or 1
                panel.set_ylim(float(min(ends) - room), float(max(ends) + room))
            panel.set_ylabel(label(name, metrics["signals"][name]["unit"]))
            panel.set_xlabel(label("time", metrics["time_unit"]))
        legend(figure)
        return figure

    return Section("Free runs", image=Image("free_runs", png(draw)))
