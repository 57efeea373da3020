"""The report of `sensors`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .page import Image, Section
from .plotting import STYLES, legend, log_scale, panels, png
from .tables import Table, gap, number


def sensor_sections(metrics: Mapping[str, Any]) -> list[Section]:
    choice, every = metrics["choice"], metrics["all"]
    words = [
        f"Use {', '.join(choice['sensors'])}, at a price of {number(choice['price'])}. That is the "
        f"cheapest set that loses about as little as the best: {_loss(choice['loss_percent'])} %. "
        f"All candidates together cost {number(every['price'])} and lose "
        f"{_loss(every['loss_percent'])} %."
    ]
    if metrics["spare"]:
        words.append("Each set was judged by its worst loss with any one of its sensors lost.")
    if metrics["kept"]:
        words.append(f"Free or exact, and so in every set: {', '.join(metrics['kept'])}.")
    if design := metrics["design"]:
        words.append(
            f"Designed in full, its policy has a gap of {_loss(design['gap_percent'])} %, and the "
            f"verdict {design['verdict']}."
        )
    header = ["sensors", "price", "loss, %", "± %", "broken runs, %", "with one lost, %"]
    rows = [
        [
            ", ".join(each["sensors"]),
            number(each["price"]),
            _loss(each["loss_percent"]),
            number(each["error_percent"], 2),
            number(each["broken_percent"]),
            f"{_loss(each['without_it_percent'])} ({each['weakest']})",
        ]
        for each in metrics["sets"]
    ]
    method = (
        f"A loss is the gap to the optimum with perfect knowledge, in {metrics['runs']} runs that "
        "played no part in the search. ± is its standard error."
    )
    return [
        Section("The choice", words),
        Section("The best set of each size", [method], Table(header, rows)),
    ]


def price_section(metrics: Mapping[str, Any]) -> Section:
    def points(sets: Any) -> Any:
        return np.array([[each["price"], each["loss_percent"]] for each in sets], float).T

    def draw() -> Figure:
        figure, [axes] = panels(1, 1, 3.4)
        tried, best = np.array(metrics["tried"], float).T, points(metrics["sets"])
        axes.plot(*tried, ".", color="#b8b8b8", markersize=4, label="sets tried, in fewer runs")
        axes.plot(*best, "o", **STYLES["policy"], label="the best of each size")
        ring: Any = {"markersize": 13, "fillstyle": "none", "color": STYLES["baseline"]["color"]}
        axes.plot(*points([metrics["choice"]]), "o", **ring, label="the choice")
        if (least := metrics["all"]["loss_percent"]) is not None:
            axes.axhline(least, **STYLES["mpc"], label="all candidates")
        if (best[1] > 0).all():
            log_scale(axes)
        axes.set(xlabel="price", ylabel="loss [%]")
        legend(figure)
        return figure

    return Section("Loss against price", image=Image("sensors", png(draw)))


def _loss(percent: float | None) -> str:
    return "failed" if percent is None else gap(percent)
