"""Figures of closed-loop runs and of training."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base.arrays import Array
from ..evaluation.outcome import Outcome
from ..evaluation.performance import Performance
from ..importing.identified import internal_states
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.trajectory import Trajectory
from ..plant.variables import Input, Process, State
from ..solving.multistart import Mode
from .guides import Guide, Guides
from .plotting import STYLES, label, legend, log_scale, panels

Curves: TypeAlias = Mapping[str, Sequence[tuple[int, float]]]
_COLOURS = ("#0b5cad", "#1b9e77", "#7570b3")
_RED = "#c1121f"
_GUIDES: dict[str, dict[str, Any]] = {
    "limit": {"color": _RED, "linewidth": 0.7, "zorder": 3, "label": "limit"},
    "soft limit": {"color": _RED, "linewidth": 0.7, "linestyle": "--", "label": "soft limit"},
    "target": {"color": "black", "linewidth": 0.7, "linestyle": "-.", "label": "target"},
    "final limit": {"color": _RED, "marker": "x", "linestyle": "", "label": "final limit"},
    "final target": {"color": "black", "marker": "+", "linestyle": "", "label": "final target"},
}
_MOST_STATES = 12
_IN_SIGHT = 1.0  # heights of a panel, from its middle


def trajectories(outcome: Outcome) -> Figure:
    """The variables that move, in the policy's worst test scenario and its median one."""
    plant, main = outcome.main.plant, outcome.main
    order = main.worst_first(outcome.metrics["test"]["tolerance"])
    chosen = {"Worst": order[0]} | ({"Median": order[len(order) // 2]} if len(order) > 1 else {})
    guides, moving = Guides(plant), _moving(plant)
    n = len(chosen)
    figure, axes = panels(n * (len(_plotted(plant)) + len(_further(plant, guides, moving))), n, 1.5)
    for column, (title, scenario) in enumerate(chosen.items()):
        runs = {"optimum": main.reference.trajectories[scenario]}
        runs |= {role: each.runs[scenario].trajectory for role, each in _shown(outcome).items()}
        circumstances = main.reference.scenarios[scenario]
        _draw_scenario(axes[column::n], plant, guides, moving, circumstances, runs)
        axes[column].set_title(f"{title}: test scenario {scenario}")
        if plant.horizon.kind == "infinite" and not moving:
            for each in axes[column::n]:
                each.set_xlim(0, _settling_time(list(runs.values())))
    legend(figure)
    return figure


def one_run(
    plant: Plant, scenario: Scenario, run: Trajectory, title: str, columns: int = 1
) -> Figure:
    """A policy's run, with the disturbances that change in it."""
    guides, moving = Guides(plant), np.flatnonzero(np.ptp(scenario.d, axis=0)).tolist()
    figure, axes = panels(len(_plotted(plant)) + len(_further(plant, guides, moving)), columns, 1.5)
    _draw_scenario(axes, plant, guides, moving, scenario, {"policy": run})
    for each in axes:  # so that the ticks stay the same when a user saves it in another style
        each.tick_params(labelsize=each.yaxis.label.get_fontsize())
    for each in axes[-columns:]:
        each.set_xlabel(axes[-1].get_xlabel())
    axes[0].set_title(title)
    legend(figure)
    return figure


def forms(outcomes: Sequence[Outcome]) -> Figure:
    """The first test scenario, under each run's policy and the first run's baseline."""
    first = outcomes[0]
    plant, optimum = first.main.plant, first.main.reference.trajectories[0]
    figure, axes = panels(len(_plotted(plant)), 2, 2.3)
    _draw_run(axes, plant, optimum, label="optimum", **STYLES["optimum"])
    for outcome, colour in zip(outcomes, itertools.cycle(_COLOURS)):
        form = "explicit" if outcome.policies["policy"].law.features.forecast else "implicit"
        run = outcome.main.runs[0].trajectory
        _draw_run(axes, plant, run, label=f"DCV, {form} forecasting", color=colour, linewidth=1.3)
    if baseline := first.performances.get("baseline"):
        _draw_run(axes, plant, baseline.runs[0].trajectory, label="baseline", **STYLES["baseline"])
    guides = Guides(plant).along(first.main.reference.scenarios[0], optimum)
    _draw_guides(axes, plant, guides, optimum.t)
    axes[-2].set_xlabel(axes[-1].get_xlabel())
    legend(figure)
    return figure


def modes(plant: Plant, found: Sequence[Mode]) -> Figure:
    """The local optima of one scenario."""
    count = len(_plotted(plant))
    figure, axes = panels(count, count, 2.4)
    for mode, colour in zip(found, itertools.cycle(_COLOURS)):
        text = f"{'global' if mode.is_global else 'local'} optimum, cost {mode.trajectory.cost:.5g}"
        _draw_run(axes, plant, mode.trajectory, label=text, color=colour)
    end = _settling_time([mode.trajectory for mode in found])
    for each in axes:
        each.set(xlim=(0, end), xlabel=axes[-1].get_xlabel())
    legend(figure)
    return figure


def _variables(plant: Plant) -> list[State | Input]:
    return [*plant.states[: plant.declared], *plant.inputs]


def _plotted(plant: Plant) -> list[int]:
    """Places among the `_variables`. Of many states, those in costs and constraints go first."""
    n, functions = plant.declared, (plant.running_cost, plant.step_cost, plant.terminal_cost)
    priced = {row for each in functions for row in each.jac_sparsity(0, 0).get_col()}
    limited = {row for place in (0, 3) for row in plant.path.jac_sparsity(0, place).get_col()}
    limited |= set(np.flatnonzero(np.isfinite(plant.state_bounds).any(axis=0)).tolist())
    spread = np.linspace(0, n - 1, _MOST_STATES).round()
    order = sorted(range(n), key=lambda i: (i not in limited, i not in priced, i not in spread))
    internal = internal_states(plant.states, plant.algebraics)
    order = [each for each in order if each not in internal]
    return [*sorted(order[:_MOST_STATES]), *range(n, n + len(plant.inputs))]


def _shown(outcome: Outcome) -> dict[str, Performance]:
    """A baseline that is the policy's own network would only hide it."""
    every, own = outcome.performances, outcome.main
    others = {
        r: e for r, e in every.items() if r in STYLES and not np.array_equal(e.costs, own.costs)
    }
    return {"policy": own} | others


def _moving(plant: Plant) -> list[int]:
    """The disturbances that take a course."""
    return [
        i for i, d in enumerate(plant.disturbances) if isinstance(d.values, Process) or d.preview
    ]


def _further(plant: Plant, guides: Guides, moving: list[int]) -> list[str]:
    """The labels of the panels below the states and inputs."""
    named: list[Any] = [*plant.algebraics, *(plant.disturbances[each] for each in moving)]
    margins = [f"margin of\n{plant.path_names[row]}" for row in guides.others]
    return [label(each.name, each.unit) for each in named] + margins


def _draw_scenario(
    axes: Sequence[Axes],
    plant: Plant,
    guides: Guides,
    moving: list[int],
    scenario: Scenario,
    runs: Mapping[str, Trajectory],
) -> None:
    """A column of panels with the runs by role. Targets and limits follow the first run."""
    variables, first = len(_plotted(plant)), next(iter(runs.values()))
    # A limit on the state alone is judged at the end of each step.
    ahead, before = plant.path.jac_sparsity(0, 3).row(), len(plant.algebraics) + len(moving)
    late = [place for place, row in enumerate(guides.others, before) if row in ahead]
    for role, run in runs.items():
        _draw_run(axes[:variables], plant, run, label=role, **STYLES[role])
        if not run.steps:
            continue
        x, d = run.x[:-1], scenario.d[: run.steps]
        margins = -call_rows(plant.path, x, run.u, d, run.x[1:])[:, guides.others]
        columns = np.hstack([call_rows(plant.algebraic, x, run.u, d), d[:, moving], margins])
        for place, (panel, values) in enumerate(zip(axes[variables:], columns.T, strict=True)):
            if 0 <= place - len(plant.algebraics) < len(moving):
                panel.step(run.t, [*values, values[-1]], "black", where="post", linewidth=0.8)
            else:
                panel.plot(run.t[1:] if place in late else run.t[:-1], values, **STYLES[role])
    for panel, text in zip(axes[variables:], _further(plant, guides, moving), strict=True):
        panel.set_ylabel(text)
        panel.sharex(axes[0])
    for panel in axes[len(axes) - len(guides.others) :]:
        panel.axhline(0, **_GUIDES["limit"])
    axes[variables - 1].set_xlabel("")
    axes[-1].set_xlabel(label("time", plant.horizon.unit))
    if first.steps:
        _draw_guides(axes, plant, guides.along(scenario, first), first.t)


def _draw_run(axes: Sequence[Axes], plant: Plant, run: Trajectory, **style: object) -> None:
    """One axes for each state, then one for each input."""
    held = np.vstack([run.u, run.u[-1:]]) if run.steps else np.full((1, run.u.shape[1]), np.nan)
    columns = [*run.x.T[: plant.declared], *held.T]
    for panel, place in zip(axes, _plotted(plant), strict=True):
        variable, values = _variables(plant)[place], columns[place]
        drawstyle = "default" if place < plant.declared else "steps-post"
        panel.plot(run.t, values, drawstyle=drawstyle, **style)  # type: ignore[arg-type]
        panel.set_ylabel(label(variable.name, variable.unit))
    axes[-1].set_xlabel(label("time", plant.horizon.unit))


def _draw_guides(axes: Sequence[Axes], plant: Plant, guides: Sequence[Guide], t: Array) -> None:
    """With the bounds. A far limit would squeeze the runs into a line, so it is only named."""
    bounds = [
        Guide("limit", row, np.full(len(t) - 1, bound))
        for row, variable in enumerate(_variables(plant))
        for bound in variable.bounds
    ]
    views = {place: (e, e.get_ylim()) for place, e in zip(_plotted(plant), axes, strict=False)}
    for guide in (each for each in [*guides, *bounds] if each.variable in views):
        (panel, (low, high)), values = views[guide.variable], guide.values
        near = (np.abs(values - (low + high) / 2) <= _IN_SIGHT * (high - low)).any()
        if "final" in guide.kind:
            panel.plot(t[-1], values[0], **_GUIDES[guide.kind])
        elif near or guide.kind == "target":
            panel.plot(
                t, np.append(values, values[-1]), drawstyle="steps-post", **_GUIDES[guide.kind]
            )
        elif guide not in bounds:
            text = f"limit {values[0]:.4g} is far {'above' if values[0] > high else 'below'}"
            text = ", ".join(filter(None, [panel.get_title("right"), text]))
            panel.set_title(text, loc="right", color=_RED, fontsize=8)


def losses(outcome: Outcome) -> Figure:
    """Each test scenario's cost above its optimum."""
    figure, [axes] = panels(1, 1, 2.4)
    for (role, each), marker in zip(_shown(outcome).items(), "ox+", strict=False):
        loss = each.costs - each.optimal_costs
        axes.plot(loss, marker, color=STYLES[role]["color"], markersize=4, label=role)
    axes.axhline(0, color=STYLES["optimum"]["color"], zorder=0)
    axes.set(xlabel="test scenario", ylabel="cost − optimal cost")
    legend(figure)
    return figure


def training(curves: Curves) -> Figure:
    """All that the models logged, with the closed-loop costs of tuning in a panel of their own."""
    tuning = {name: points for name, points in curves.items() if ".tuning_" in name}
    fitting = {name: points for name, points in curves.items() if name not in tuning}
    groups = [each for each in (fitting, tuning) if each]
    figure, every = panels(len(groups), 1, 2.8)
    for axes, group in zip(every, groups, strict=True):
        for name, points in group.items():
            axes.plot(*np.transpose(points), "--" if "validation" in name else "-", label=name)
        if group is fitting and all(value > 0 for each in group.values() for _, value in each):
            log_scale(axes)
        axes.set(xlabel="epoch")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _settling_time(runs: Sequence[Trajectory]) -> float:
    """A little after the last time that a state is 1 % of its movement from where it settles."""
    times = []
    for run in runs:
        settled = run.x[: 1 + 2 * run.steps // 3]  # the finite horizon shows in the rest
        moving = (np.abs(settled - settled[-1]) > 0.01 * np.ptp(settled, axis=0)).any(axis=1)
        times.append(1.5 * run.t[np.flatnonzero(moving).max(initial=0)])
    return float(np.clip(max(times), runs[0].t[min(5, runs[0].steps)], runs[0].t[-1]))
