"""What all figures share. They use no pyplot, so a notebook's own figures are left alone."""

import contextlib
import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

STYLES: dict[str, dict[str, Any]] = {
    "optimum": {"color": "#b8b8b8", "linewidth": 4},
    "policy": {"color": "#0b5cad", "linewidth": 1.6},
    "baseline": {"color": "#d95f02", "linewidth": 1.2, "linestyle": "--"},
    "mpc": {"color": "#1b9e77", "linewidth": 1.2, "linestyle": ":"},
}
# Users' names are text, whatever dollar signs they hold.
_SETTINGS = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only once pyplot has drawn one."""
        return png(lambda: self)


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the name whole
        yield


def png(draw: Callable[[], Figure]) -> bytes:
    """The figure that `draw` makes, in the house style."""
    image = io.BytesIO()
    with house_style():
        thin_ticks(draw()).savefig(image, format="png", dpi=110)
    return image.getvalue()


def thin_ticks(figure: Figure) -> Figure:
    """Matplotlib spaces ticks for short labels, so long ones such as -0.075 run together."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # laying it out again for saving would take as long
    for axis in (axes.xaxis for axes in figure.axes if axes.get_xscale() == "linear"):
        for bins in (4, 3, 2):
            boxes = [each.get_window_extent().padded(3) for each in axis.get_ticklabels()]
            if not any(one.overlaps(other) for one, other in itertools.pairwise(boxes)):
                break
            axis.set_major_locator(MaxNLocator(bins))
    return figure


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` axes, row by row, each row `height` inches tall."""
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(9, rows * height + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(figure: Figure) -> None:
    """One legend above the figure, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    above: Any = "outside upper center"  # missing from Matplotlib's own type hints
    figure.legend(entries.values(), entries.keys(), loc=above, ncols=min(len(entries), 6) or 1)


def label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def log_scale(axes: Axes) -> None:
    """A logarithmic y axis whose ticks need no typeset mathematics."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
