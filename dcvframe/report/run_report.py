"""The report of one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..evaluation.outcome import Outcome
from . import runs_figure
from .map_figure import h_map
from .page import Image, Section, write_page
from .plotting import png
from .summary import notes, results
from .tables import Table, number

_GAP = (
    "The gap is the mean closed-loop cost above the mean optimal cost, on test scenarios. The "
    "optimum knows every disturbance in advance; the policies see only measurements. Breaking a "
    "constraint can make a gap look better than it is, so read the two together."
)
_MAP = (
    "Each panel varies one measurement and one input, and holds the rest at a typical training "
    "sample. The policy applies an input on the black line, or a bound if the line lies beyond "
    "it. Far from the samples, h is extrapolated."
)
_INDICES = {
    "alpha": ("α", "setpoint error: mean ‖c‖ at the optimum, without noise"),
    "alpha_unsaturated": ("α, unsaturated", "the same where no input is on a bound"),
    "beta": ("β", "noise sensitivity: the variance that noise adds to c"),
    "ell": ("ℓ", "steps that the inputs need to reach c"),
    "gamma": ("γ", "gain: the least singular value of dc/du"),
}


def write_run_report(
    outcome: Outcome, curves: Mapping[str, Sequence[tuple[int, float]]], config: str, folder: Path
) -> None:
    """Write `report.html` and `figures/`."""
    metrics = outcome.metrics()
    sections = [Section("Results", [*notes(metrics), _GAP], results(metrics))]
    if outcome.main.plant.horizon.steps > 1:
        image = Image("trajectories", png(lambda: runs_figure.trajectories(outcome)))
        sections.append(Section("Trajectories", image=image))
    sections += [
        Section("Map of h", [_MAP], image=Image("h_map", png(lambda: h_map(outcome)))),
        Section(
            "Loss by scenario", image=Image("losses", png(lambda: runs_figure.losses(outcome)))
        ),
        Section(
            "Indices", ["Inputs and c are in halves of each input's range."], _indices(metrics)
        ),
    ]
    if curves:
        image = Image("training", png(lambda: runs_figure.training(curves)))
        sections.append(Section("Training", image=image))
    sections.append(Section("Settings", folded=config))
    write_page(folder, f"{outcome.name}, seed {outcome.seed}", sections)


def _indices(metrics: Mapping[str, Any]) -> Table:
    rows = [[*words, number(metrics["indices"][key])] for key, words in _INDICES.items()]
    return Table(["index", "meaning", "value"], rows, text_columns=2)
