"""Runs in the plane of two states, where different routes show."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..evaluation.outcome import Outcome
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import nominal_scenario
from .plotting import label, legend, panels
from .summary import ROLES

_RESOLUTION = 200
_RUNS = 64
_GOOD: Any = {"color": "#0b5cad", "label": "run", "zorder": 2}
_WRONG: Any = {"color": "#c1121f", "label": "fails or breaks a constraint", "zorder": 3}


def paths(outcome: Outcome) -> Figure:
    """One panel for each controller, over the first two states. Runs that go wrong are red."""
    plant, tolerance = outcome.main.plant, outcome.metrics["test"]["tolerance"]
    roles = [role for role in ROLES if role in outcome.performances]
    figure, axes = panels(len(roles), min(2, len(roles)), 2.9)
    optima = outcome.main.reference.trajectories[:_RUNS]
    seen = np.vstack([run.x[:, :2] for run in optima])
    margin = 0.1 * np.ptp(seen, axis=0) + 1e-12
    limits = np.column_stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin])
    names = [label(state.name, state.unit) for state in plant.states]
    for panel, role in zip(axes, roles, strict=True):
        for optimum in optima:
            panel.plot(*optimum.x.T[:2], color="#d4d4d4", linewidth=2.5, label="optimum")
        for run in outcome.performances[role].runs[:_RUNS]:
            wrong = not run.finished or run.violation > tolerance
            panel.plot(*run.trajectory.x.T[:2], linewidth=0.6, **(_WRONG if wrong else _GOOD))
        panel.set(xlim=limits[0], ylim=limits[1], xlabel=names[0], ylabel=names[1])
        panel.set_title(ROLES[role])
        if len(plant.states) == 2 and plant.path_names:
            _shade_forbidden(panel, plant)
    legend(figure)
    return figure


def _shade_forbidden(axes: Axes, plant: Plant) -> None:
    """Where no constant input keeps the path constraints, with nominal disturbances."""
    across, up = (np.linspace(*ends, _RESOLUTION) for ends in (axes.get_xlim(), axes.get_ylim()))
    x = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    d = np.tile(nominal_scenario(plant).d[0], (len(x), 1))
    rows = [
        call_rows(plant.path, x, np.tile(u, (len(x), 1)), d, x)
        for u in (*plant.input_bounds, plant.input_bounds.mean(axis=0))
    ]
    violation = np.min(rows, axis=0).max(axis=1).reshape(_RESOLUTION, -1)
    if violation.max() > 0:
        axes.contourf(across, up, violation, [0, violation.max()], colors=["#fde4b8"], zorder=0)
        axes.fill([], [], color="#fde4b8", label="forbidden")
