"""The control law over two measurements, where its jumps show as edges."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base.arrays import Array
from ..data.recording import Samples
from ..evaluation.outcome import Outcome
from ..policy.policy import Policy, changed
from ..signals.ports import Ports
from .plotting import label, panels
from .tables import gap

_RESOLUTION = 120
_NEAR_SLICE = 0.2
_DOTS = 20_000
_NAMES = {"policy": "DCV", "baseline": "explicit policy"}


def laws(outcome: Outcome, samples: Samples) -> Figure:
    """The first input: the optimal samples', and each DCV's in a first step."""
    policy = outcome.policies["policy"]
    ports, scaling = read_by_the_dcv(outcome), policy.law.features.window_scaling
    scaled = scaling.scale(samples.windows)[:, : len(ports.present)]
    # The two measurements that say most about the input, with the others at their medians.
    across, up = np.sort(np.argsort([-_explained(each, samples.u[:, 0]) for each in scaled.T])[:2])
    middle = np.median(scaled, axis=0)
    near = (np.abs(np.delete(scaled - middle, [across, up], axis=1)) < _NEAR_SLICE).all(axis=1)
    dots = np.flatnonzero(near)[:: 1 + near.sum() // _DOTS]
    grid = np.tile(middle, (_RESOLUTION, _RESOLUTION, 1))
    grid[..., across], grid[..., up] = np.meshgrid(*[np.linspace(-1, 1, _RESOLUTION)] * 2)
    centre, radius = (each[: len(middle)] for each in (scaling.centre, scaling.radius))
    seen, grid = centre + radius * scaled[dots], centre + radius * grid

    figure, axes = panels(1 + len(outcome.policies), 1 + len(outcome.policies), 2.8)
    style: Any = {"cmap": "RdBu_r", "vmin": ports.lower_bounds[0], "vmax": ports.upper_bounds[0]}
    colours = axes[0].scatter(seen[:, across], seen[:, up], 2, samples.u[dots, 0], **style)
    axes[0].set_title("optimal samples")
    for panel, (role, each) in zip(axes[1:], outcome.policies.items(), strict=True):
        bare = changed(each, ports=ports, observer=None, safety=None, hedge=None)
        inputs = [[first_input(bare, y) for y in row] for row in grid]
        panel.pcolormesh(grid[..., across], grid[..., up], inputs, **style)
        panel.set_title(f"{_NAMES[role]}: gap {gap(100 * outcome.performances[role].gap)} %")
    names = [label(each.name, each.unit) for each in (*ports.present, ports.inputs[0])]
    for panel in axes:
        panel.set(xlabel=names[across], xlim=grid[0, [0, -1], across], ylim=grid[[0, -1], 0, up])
    axes[0].set_ylabel(names[up])
    figure.colorbar(colours, ax=axes, label=names[-1])
    return figure


def read_by_the_dcv(outcome: Outcome) -> Ports:
    """The policy's ports, with the estimates for measurements if the DCV reads those."""
    policy = outcome.policies["policy"]
    return Ports.of(outcome.known) if policy.law.estimator else policy.ports


def first_input(policy: Policy, y: Array) -> float:
    u = policy.step(y).u
    policy.reset()
    return float(u[0])


def _explained(measurement: Array, u: Array) -> float:
    """The variance of the input's means over ten bins of the measurement."""
    bins = np.unique(np.floor(5 * measurement), return_inverse=True)[1]
    return float(np.var((np.bincount(bins, u) / np.bincount(bins))[bins]))
