"""Figures of closed-loop runs and of training."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..evaluation.outcome import Outcome
from ..problem.plant import Plant
from ..problem.trajectory import Trajectory
from ..problem.variables import Input, State
from .plotting import STYLES, label, legend, log_scale, panels


def trajectories(outcome: Outcome) -> Figure:
    """Every state and input, in the policy's median and worst scenarios."""
    plant, main = outcome.main.plant, outcome.main
    order = np.argsort(main.costs - main.optimal_costs)
    chosen = {"median loss": order[len(order) // 2], "largest loss": order[-1]}
    figure, axes = panels(2 * (len(plant.states) + len(plant.inputs)), 2, 1.6)
    for column, (title, scenario) in enumerate(chosen.items()):
        runs = {"optimum": main.reference.trajectories[scenario]}
        runs |= {
            role: each.runs[scenario].trajectory for role, each in outcome.performances.items()
        }
        for role, run in runs.items():
            draw_run(axes[column::2], plant, run, label=role, **STYLES[role])
        axes[column].set_title(f"Test scenario with the {title}")
        if plant.horizon.kind == "infinite":
            for each in axes[column::2]:
                each.set_xlim(0, _settling_time(list(runs.values())))
    legend(figure)
    return figure


def draw_run(axes: Sequence[Axes], plant: Plant, run: Trajectory, **style: object) -> None:
    """One axes for each state, then one for each input."""
    held = np.vstack([run.u, run.u[-1:]]) if run.steps else np.full((1, run.u.shape[1]), np.nan)
    lines: list[tuple[State | Input, Array, str]]
    lines = [(state, x, "default") for state, x in zip(plant.states, run.x.T, strict=True)]
    lines += [(each, u, "steps-post") for each, u in zip(plant.inputs, held.T, strict=True)]
    for panel, (variable, values, drawstyle) in zip(axes, lines, strict=True):
        panel.plot(run.t, values, drawstyle=drawstyle, **style)  # type: ignore[arg-type]
        panel.set_ylabel(label(variable.name, variable.unit))
    axes[-1].set_xlabel(label("time", plant.horizon.unit))


def losses(outcome: Outcome) -> Figure:
    """Each test scenario's cost above its optimum."""
    figure, [axes] = panels(1, 1, 2.4)
    for (role, each), marker in zip(outcome.performances.items(), "ox", strict=False):
        loss = each.costs - each.optimal_costs
        axes.plot(loss, marker, color=STYLES[role]["color"], markersize=4, label=role)
    axes.axhline(0, color=STYLES["optimum"]["color"], zorder=0)
    axes.set(xlabel="test scenario", ylabel="cost − optimal cost")
    legend(figure)
    return figure


def training(curves: Mapping[str, Sequence[tuple[int, float]]]) -> Figure:
    """All that the models logged."""
    figure, [axes] = panels(1, 1, 2.8)
    for name, points in curves.items():
        axes.plot(*np.transpose(points), "--" if "validation" in name else "-", label=name)
    if all(value > 0 for points in curves.values() for _, value in points):
        log_scale(axes)
    axes.set(xlabel="epoch")
    figure.legend(loc="outside right upper")
    return figure


def _settling_time(runs: Sequence[Trajectory]) -> float:
    """A little after the last time that a state is 1 % of its movement from where it settles."""
    times = []
    for run in runs:
        settled = run.x[: 1 + 2 * run.steps // 3]  # the finite horizon shows in the rest
        moving = (np.abs(settled - settled[-1]) > 0.01 * np.ptp(settled, axis=0)).any(axis=1)
        times.append(1.5 * run.t[np.flatnonzero(moving).max(initial=0)])
    return float(np.clip(max(times), runs[0].t[min(5, runs[0].steps)], runs[0].t[-1]))
