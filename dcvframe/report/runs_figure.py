"""Figures of closed-loop runs and of training."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..evaluation.outcome import Outcome
from ..offline.modes import Mode
from ..problem.plant import Plant
from ..problem.trajectory import Trajectory
from ..problem.variables import Input, State
from .plotting import STYLES, label, legend, log_scale, panels

_COLOURS = ("#0b5cad", "#1b9e77", "#7570b3")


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
            _draw_run(axes[column::2], plant, run, label=role, **STYLES[role])
        axes[column].set_title(f"Test scenario with the {title}")
        if plant.horizon.kind == "infinite":
            for each in axes[column::2]:
                each.set_xlim(0, _settling_time(list(runs.values())))
    legend(figure)
    return figure


def forms(outcomes: Sequence[Outcome]) -> Figure:
    """The first test scenario, under each run's policy and the first run's baseline."""
    first = outcomes[0]
    plant = first.main.plant
    figure, axes = panels(len(plant.states) + len(plant.inputs), 2, 2.3)
    _draw_run(
        axes, plant, first.main.reference.trajectories[0], label="optimum", **STYLES["optimum"]
    )
    for outcome, colour in zip(outcomes, itertools.cycle(_COLOURS)):
        form = "explicit" if outcome.main.policy.features.forecast else "implicit"
        run = outcome.main.runs[0].trajectory
        _draw_run(axes, plant, run, label=f"DCV, {form} forecasting", color=colour, linewidth=1.3)
    if baseline := first.performances.get("baseline"):
        _draw_run(axes, plant, baseline.runs[0].trajectory, label="baseline", **STYLES["baseline"])
    axes[-2].set_xlabel(axes[-1].get_xlabel())
    legend(figure)
    return figure


def modes(plant: Plant, found: Sequence[Mode]) -> Figure:
    """The local optima of one scenario."""
    count = len(plant.states) + len(plant.inputs)
    figure, axes = panels(count, count, 2.4)
    for mode, colour in zip(found, itertools.cycle(_COLOURS)):
        text = f"{'global' if mode.is_global else 'local'} optimum, cost {mode.trajectory.cost:.5g}"
        _draw_run(axes, plant, mode.trajectory, label=text, color=colour)
    end = _settling_time([mode.trajectory for mode in found])
    for each in axes:
        each.set(xlim=(0, end), xlabel=axes[-1].get_xlabel())
    legend(figure)
    return figure


def _draw_run(axes: Sequence[Axes], plant: Plant, run: Trajectory, **style: object) -> None:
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
