"""The report of `monitor`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base.arrays import Array
from ..plant.variables import Horizon
from .model_report import data_section
from .page import Image, Section
from .plotting import STYLES, label, legend, panels, png
from .tables import Table, number


def health_sections(metrics: Mapping[str, Any]) -> list[Section]:
    findings = [f"The {what} {text}" for what, text in metrics["findings"].items()]
    assumed = [
        f"The log has no column '{name}', so {number(each)} was assumed."
        for name, each in metrics["assumed"].items()
    ]
    least, mean, most = (number(each, 4) for each in metrics["cost"]["designed"])
    shares = {"in control": metrics["in_control"], "outside the data": metrics["outside_data"]}
    shares |= {f"'{name}' not believed": each for name, each in metrics["suspect"].items() if each}
    shares |= {f"'{name}' stuck": each for name, each in metrics["stuck"].items() if each}
    time = Table(["", "% of the steps"], [[n, number(100 * each)] for n, each in shares.items()])
    cost = (
        f"A step cost {number(metrics['cost']['mean'], 4)} on average, by the estimates. In "
        f"simulated runs of the design it costs {mean}, from {least} to {most}."
    )
    limits = [
        [name, number(100 * each["share"]), number(-each["worst"])]
        for name, each in metrics["limits"].items()
    ]
    moved = [[name, *(number(e, 4) for e in both)] for name, both in metrics["estimates"].items()]
    tables = {
        "Limits": Table(["limit", "broken, % of the steps", "least margin"], limits),
        "Estimates": Table(["disturbance", "first quarter", "last quarter"], moved),
    }
    return [
        Section("Findings", [*assumed, *(findings or ["Nothing is amiss."]), metrics["advice"]]),
        Section("Operation", [cost], time),
        *(Section(title, table=each) for title, each in tables.items() if each.rows),
        data_section(metrics),
    ]


def misfit_section(misfits: Array, horizon: Horizon, runs: int) -> Section:
    """Each is for a run or, on an infinite horizon, for each horizon after a run's first."""
    places, title = np.arange(1.0, len(misfits) + 1), "run"
    if horizon.kind == "infinite":
        title = label("time" if runs == 1 else "time, with the runs end to end", horizon.unit)
        places = (places + 0.5) * horizon.steps * horizon.dt

    def draw() -> Figure:
        figure, [axes] = panels(1, 1, 2.2)
        axes.plot(places, misfits, ".-", **STYLES["policy"], label="this log")
        axes.axhline(1, **STYLES["baseline"], label="the most for a healthy loop")
        axes.set(xlabel=title, ylabel="misfit of the model", ylim=(0, None))
        legend(figure)
        return figure

    return Section("The model over time", image=Image("misfit", png(draw)))
