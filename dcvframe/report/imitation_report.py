"""The report of a run without a plant model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..evaluation.imitation import Imitation
from .page import Image, Section, write_page
from .plotting import STYLES, label, legend, panels, png
from .run_report import closing_sections
from .runs_figure import Curves
from .summary import heading, results
from .verdict import verdict

_Tests = Mapping[str, Imitation]


def write_imitation_report(
    folder: Path, tests: _Tests, metrics: Mapping[str, Any], curves: Curves, config: str
) -> None:
    """Write `report.html` and `figures/`."""
    sections = [
        Section("Verdict", verdict(metrics)),
        Section("Held-out input errors", table=results(metrics)),
        Section("Given and recorded inputs", image=Image("inputs", png(lambda: _parity(tests)))),
        *closing_sections(metrics, curves, config),
    ]
    write_page(folder, heading(metrics), sections)


def _parity(tests: _Tests) -> Figure:
    inputs = tests["policy"].policy.ports.inputs
    figure, axes = panels(len(inputs), min(3, len(inputs)), 3)
    for column, (panel, signal) in enumerate(zip(axes, inputs, strict=True)):
        for (role, test), marker in zip(tests.items(), "ox", strict=False):
            points = test.recorded[:, column], test.given[:, column]
            panel.plot(*points, marker, markersize=3, color=STYLES[role]["color"], label=role)
        panel.axline((points[0][0], points[0][0]), slope=1, color="#b8b8b8", zorder=0)
        name = label(signal.name, signal.unit)
        panel.set(xlabel=f"recorded {name}", ylabel=f"given {name}")
    legend(figure)
    return figure
