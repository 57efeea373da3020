"""Maps of h with its zero set."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ..base.arrays import Array
from ..data.recording import Samples
from ..evaluation.outcome import Outcome
from ..policy.policy import Policy
from .law_figure import first_input, read_by_the_dcv
from .plotting import STYLES, label, legend, panels

_MAX_MEASUREMENTS = 6
_MAX_PANELS = 12
_RESOLUTION = 121
_NEAR_SLICE = 0.03
_PALE = ListedColormap(matplotlib.colormaps["RdBu_r"](np.linspace(0.2, 0.8, 128)))


def h_map(outcome: Outcome, samples: Samples) -> Figure:
    """Each entry of h over its input and one measurement, through a typical sample.

    Of many inputs, only the first are shown.
    """
    ports = read_by_the_dcv(outcome)
    room = max(1, _MAX_PANELS // len(ports.inputs))
    shown = range(min(len(ports.present), _MAX_MEASUREMENTS, room))
    rows = range(min(len(ports.inputs), _MAX_PANELS))
    pairs = [(row, column) for row in rows for column in shown]
    figure, axes = panels(
        len(pairs), min(len(pairs), 2 if len(pairs) == 4 else 3), 3.4 if len(pairs) < 3 else 2.4
    )
    for panel, (row, column) in zip(axes, pairs, strict=True):
        _draw_slice(panel, outcome, samples, row, column)
    legend(figure)
    return figure


def map_beside_inputs(
    outcome: Outcome, samples: Samples, zoom: tuple[float, float] | None
) -> Figure:
    """For one measurement and one input: the map of h, then what the policies give."""
    figure, (left, right) = panels(2, 2, 3.6)
    _draw_slice(left, outcome, samples, 0, 0)
    policy, low, high = outcome.policies["policy"], *(zoom or left.get_xlim())
    across = np.linspace(low, high, _RESOLUTION)
    roots = [(y, u) for y in across for u in policy.roots([y])[:, 0]]
    right.plot(*np.transpose(roots), ".", markersize=9, color="#b8b8b8", label="accepted roots")
    for role, each in outcome.policies.items():
        inputs = [first_input(each, np.array([y])) for y in across]
        style: Any = STYLES[role] | ({"linestyle": "", "marker": "."} if role == "policy" else {})
        right.plot(across, inputs, label=f"{role}'s input", markersize=3, **style)
    right.set(xlabel=left.get_xlabel(), ylabel=left.get_ylabel())
    legend(figure)
    return figure


def _draw_slice(
    axes: Axes, outcome: Outcome, samples: Samples, input_index: int, measurement: int
) -> None:
    """h with its zero set, the training samples near the slice, and the baseline's input."""
    policy = outcome.policies["policy"]
    features, scaling = policy.law.features, policy.law.features.window_scaling
    scaled = scaling.scale(samples.windows)
    middle = np.median(scaled[samples.step == 0], axis=0)
    anchor = int(np.linalg.norm(scaled - middle, axis=1).argmin())

    steps = np.linspace(-1, 1, _RESOLUTION)
    windows = np.tile(samples.windows[anchor], (_RESOLUTION, 1))
    windows[:, measurement] = scaling.centre[measurement] + scaling.radius[measurement] * steps
    u = np.tile(features.input_scaling.scale(samples.u[anchor]), (_RESOLUTION, 1))
    u[:, input_index] = steps
    h = np.array([policy.law.dcv.evaluate(features(u, w)[0])[0][:, input_index] for w in windows]).T
    across, up = windows[:, measurement], features.input_scaling.unscale(u)[:, input_index]

    colours = axes.pcolormesh(across, up, h, cmap=_PALE, vmin=-1, vmax=1, shading="gouraud")
    axes.figure.colorbar(colours, ax=axes, label="h", extend="both")
    near = np.abs(np.delete(scaled - scaled[anchor], measurement, axis=1)) < _NEAR_SLICE
    near = samples[near.all(axis=1)]
    seen = scaling.unscale(scaling.scale(near.windows))  # an angle within the period shown
    points = seen[:, measurement], near.u[:, input_index]
    axes.plot(*points, ".", color="#1b9e77", markersize=5, label="samples near the slice")
    if h.min() < 0 < h.max():
        axes.contour(across, up, h, [0], colors="black", linewidths=1, zorder=3)
    axes.plot([], [], color="black", linewidth=1, label="h = 0")
    if baseline := outcome.policies.get("baseline"):
        law = [_input_at(baseline, window)[input_index] for window in windows]
        axes.plot(across, law, label="baseline's input", zorder=4, **STYLES["baseline"])
    x, y = read_by_the_dcv(outcome).measurements[measurement], policy.ports.inputs[input_index]
    axes.set(xlabel=label(x.name, x.unit), ylabel=label(y.name, y.unit))


def _input_at(policy: Policy, window: Array) -> Array:
    law, middle = policy.law, np.zeros(len(policy.ports.inputs))
    return law.ports.unscale(
        law.finder.roots(window, law.features.estimate(window)[0], middle).u[0]
    )
