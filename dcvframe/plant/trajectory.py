"""A run of the plant, optimal or not."""

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, Indices, Mask
from .calls import call_rows
from .plant import Plant
from .scenarios import Scenario
from .symbols import Expression
from .variables import nearest_allowed


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States and inputs over n sampling intervals, in plant units.

    Attributes:
        t: The sampling instants, shape (n + 1,). A free final time cuts the last interval short.
        x: The states at those instants, shape (n + 1, n_x).
        u: The input in each interval, shape (n, n_u).
        costs: The cost of each interval, shape (n,); the last includes the terminal cost.
    """

    t: Array
    x: Array
    u: Array
    costs: Array

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def size(self) -> float:
        """The cost with every interval's counted as positive, so that none cancels another."""
        return float(np.abs(self.costs).sum())

    @property
    def steps(self) -> int:
        return len(self.u)

    def states_at(self, times: Array) -> Array:
        """Interpolated states, shape (*times.shape, n_x); the last is held beyond the end."""
        return np.stack([np.interp(times, self.t, state) for state in self.x.T], axis=-1)

    def inputs_at(self, times: Array) -> Array:
        """The inputs in force, shape (*times.shape, n_u); the last is held beyond the end."""
        return self.u[np.minimum(np.searchsorted(self.t[1:], times), self.steps - 1)]

    def part(self, start: int, end: int) -> "Trajectory":
        """The intervals from `start` up to `end`, with time counted from the first."""
        instants, intervals = slice(start, end + 1), slice(start, end)
        t = self.t[instants] - self.t[start]
        return Trajectory(t, self.x[instants], self.u[intervals], self.costs[intervals])

    def then(self, other: "Trajectory") -> "Trajectory":
        """This trajectory, followed by one that starts where it ends."""
        return Trajectory(
            np.concatenate([self.t, self.t[-1] + other.t[1:]]),
            np.concatenate([self.x, other.x[1:]]),
            np.concatenate([self.u, other.u]),
            np.concatenate([self.costs, other.costs]),
        )


def readings(plant: Plant, scenario: Scenario, x: Array, start: int = 0) -> Array:
    """The noisy measurements, shape (n, n_y), of the states `x` in n steps from `start`.

    A late or slow sensor shows its last reading that has arrived, or else the first of these.
    Any previews come after the measurements.
    """
    steps = np.arange(start, start + len(x))
    taken = call_rows(plant.measure, x, scenario.d[steps]) + scenario.noise[steps]
    shown = np.take_along_axis(taken, (taken_at(plant, steps) - start).clip(min=0), axis=0)
    return np.hstack([shown, *previews(plant, scenario, steps).values()])


def previews(plant: Plant, scenario: Scenario, steps: Indices) -> dict[str, Array]:
    """By disturbance, its next values in each step. After the scenario's end the last one holds."""
    told = scenario.d
    if scenario.errors and scenario.errors.previews is not None:
        told = told + np.resize(scenario.errors.previews, told.shape)
    return {
        each.name: course[(steps[:, None] + 1 + np.arange(each.preview)).clip(max=len(course) - 1)]
        for each, course in zip(plant.disturbances, told.T, strict=True)
        if each.preview
    }


def taken_at(plant: Plant, steps: Indices) -> Indices:
    """When each sensor took the reading that it shows in each step, shape (n, n_y)."""
    every, delay = np.transpose([(each.every, each.delay) for each in plant.measurements])
    return np.asarray((steps[:, None] - delay).clip(min=0) // every * every)


@dataclass(frozen=True, eq=False)
class LimitRows:
    """The state bounds and constraints as `function(x, u, d, x_next)`, at most zero where kept.

    The first `running` ones hold in each interval, and the others at the end of a run. Where the
    actuators are flawed, only those `on_states` count: the others limit what a policy asks for.
    """

    names: tuple[str, ...]
    function: ca.Function
    running: int
    on_states: Mask

    def by_name(self, largest: Array, undefined: Any) -> dict[str, float]:
        """A row that was `undefined` in some step is not known to be kept: if its `largest`
        value is no violation, it counts as an infinite one."""
        worst: dict[str, float] = {}
        for name, amount, unknown in zip(self.names, largest.tolist(), undefined, strict=False):
            amount = amount if amount > 0 else np.inf if unknown else 0.0
            worst[name] = max(amount, worst.get(name, 0.0))
        return worst


@functools.lru_cache(maxsize=16)
def limit_rows(plant: Plant) -> LimitRows:
    x, u, d, x_next = arguments = plant.path.sx_in()
    rows = [
        (f"{state.name} bounds", side * (x_next[row] - bound))
        for row, state in enumerate(plant.states)
        for side, bound in zip((-1, 1), map(float, state.bounds), strict=True)
        if np.isfinite(bound)
    ]
    if plant.equalities:  # a variant of the plant may have more disturbances
        amounts = plant.equalities(x, u, d[: plant.equalities.size1_in(2), :], x_next)
        rows += zip(plant.equality_names, ca.vertsplit(ca.fabs(amounts)), strict=True)
    rows += zip(plant.path_names, ca.vertsplit(plant.path(x, u, d, x_next)), strict=True)
    running, ends = len(rows), ca.vertsplit(terminal_misses(plant, x_next, d))
    rows += zip((f"final {name}" for name in plant.terminal_names), ends, strict=True)
    values = ca.densify(ca.vertcat(ca.SX(0, 1), *(row for _, row in rows)))
    states = ca.vertcat(x[: plant.declared, :], x_next[: plant.declared, :])
    on_states = np.array([ca.depends_on(row, states) for _, row in rows], bool)
    function = ca.Function("limits", arguments, [values])
    return LimitRows(tuple(name for name, _ in rows), function, running, on_states)


def terminal_misses(plant: Plant, x: Expression, d: Expression) -> Expression:
    """The terminal constraints; an equality by how far it is beyond its tolerance."""
    misses = plant.terminal(x, d)
    for row in np.flatnonzero(plant.terminal_is_equality).tolist():
        allowed = plant.terminal_tolerances[row] if plant.terminal_tolerances else 0
        misses[row] = ca.fabs(misses[row]) - allowed
    return misses


def limit_units(plant: Plant) -> tuple[str, ...]:
    """Of each of the `limit_rows` that compares variables of one unit; otherwise empty."""
    function = limit_rows(plant).function
    x, u, d, _ = function.sx_in()
    known = [each.unit for group in (plant.states, plant.inputs) for each in group]
    slopes, found = ca.jacobian(function(x, u, d, x), ca.vertcat(x, u)), []
    for row in ca.vertsplit(slopes) if slopes.shape[0] else ():
        is_plain = row.nnz() and row.is_constant() and abs(float(ca.DM(row.nz[0]))) == 1
        units = {known[place] for place in row.sparsity().get_col()}
        found.append(units.pop() if is_plain and len(units) == 1 else "")
    return tuple(found)


def highest_rows(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> tuple[Array, Mask]:
    """The largest value of each of the `limit_rows` in a run, and whether it ever had none."""
    x, d, limits = trajectory.x, scenario.d[: trajectory.steps], limit_rows(plant)
    rows = call_rows(limits.function, x[:-1], trajectory.u, d, x[1:])
    rows[:-1, limits.running :] = -np.inf
    rows[:, ~limits.on_states & bool(scenario.errors)] = -np.inf
    return np.nanmax(rows, axis=0, initial=-np.inf), np.isnan(rows).sum(axis=0) > 0


def violations(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> dict[str, float]:
    """The worst violation of each state bound and constraint, in its own unit; 0 if it is kept."""
    return limit_rows(plant).by_name(*highest_rows(plant, scenario, trajectory))


def soft_violations(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> dict[str, float]:
    """The worst of each soft constraint at the sampling instants."""
    if not (plant.soft_names and trajectory.steps):
        return {}
    x, d = trajectory.x, scenario.d[: trajectory.steps]
    amounts = call_rows(plant.soft, x[:-1], trajectory.u, d, x[1:])
    return dict(zip(plant.soft_names, amounts.max(axis=0, initial=0).tolist(), strict=True))


def switching_violations(plant: Plant, u: Array) -> dict[str, float]:
    """The largest distance from an allowed value, and the most steps that a switch came early."""
    found = {}
    for variable, course in zip(plant.inputs, u.T, strict=True):
        if variable.values:
            distances = [abs(each - nearest_allowed(variable, each)) for each in course]
            found[f"{variable.name} values"] = float(max(distances))
        if variable.dwell > 1:
            top = variable.values[-1] if variable.values else np.inf  # a range counts as one value
            before = np.inf if variable.initial is None else min(variable.initial, top)
            spells = np.diff(np.flatnonzero(np.diff(course.clip(max=top), prepend=before)))
            found[f"{variable.name} dwell"] = float((variable.dwell - spells).max(initial=0))
    return found


def worst_violation(plant: Plant, scenario: Scenario, trajectory: Trajectory) -> float:
    return max(violations(plant, scenario, trajectory).values(), default=0.0)
