"""A plant's optimal control problem as a scaled nonlinear program, by Radau collocation."""

import functools

import casadi as ca
import numpy as np

from dcvframe import Array, Expression, Plant, Scenario, Trajectory, call, scales

from .stagewise import Chain, Stage
from .time_grid import TimeGrid, holds_at_start

_JUST_BEFORE = 1e-5  # of an element


class Collocation:
    """The program for up to `size` elements; those that a problem leaves unused have no length.

    It is laid out stage by stage, as fatrop needs. Each element's variables are what it inherits,
    then its input, then the states at its collocation points, of which the last is its end. It
    inherits the state, the time grid's free length if there is one and, if `split`, the input
    before it, for intervals of several elements. What the last element hands on comes last.
    """

    def __init__(self, plant: Plant, size: int, degree: int, *, split: bool) -> None:
        self._plant, self._size, self._split = plant, size, split
        self._scales, self._free = scales(plant), int(plant.horizon.kind == "free")
        self._low, self._span = self._scales.u[0], np.ptp(self._scales.u, axis=0)
        self._input_bounds = (plant.input_bounds - self._low) / self._span
        self._nodes = [1.0] if plant.discrete else ca.collocation_points(degree, "radau")
        self._n_x, self._n_u = len(plant.states), len(plant.inputs)
        self._n_points = self._n_x * len(self._nodes)
        self._n_inherited = self._n_x + self._free + self._n_u * split
        self._inputs = slice(self._n_inherited, self._n_inherited + self._n_u)
        self._width = self._inputs.stop + self._n_points
        self._holds_at_start = holds_at_start(plant)

        stage, end = _stage(self._element()), _stage(self._end())
        self.chain = Chain(stage, end, size)
        self.structure = {
            "N": size,
            "nx": [self._n_inherited] * (size + 1),
            "nu": [self._width - self._n_inherited] * size + [0],
            "ng": [stage.rows - self._n_inherited] * size + [end.rows],
        }
        self._costs, self._end_cost = stage.parts["f"].map(size), end.parts["f"]

    def arguments(self, scenario: Scenario, grid: TimeGrid, guess: Trajectory) -> dict[str, Array]:
        """The starting point, parameters and bounds, named as `casadi.nlpsol` wants them."""
        fixed, shares, d = grid.padded(scenario, self._size)
        lengths = (fixed + shares * grid.stretch) * self._plant.horizon.dt
        return {
            "x0": self._start(scenario, grid, guess, lengths),
            "p": np.column_stack([fixed, shares, d]).ravel(),
            **self._variable_bounds(scenario, grid),
            **self._row_bounds(grid),
        }

    def trajectory(self, scenario: Scenario, grid: TimeGrid, w: Array, p: Array) -> Trajectory:
        """The program's solution `w`, in plant units."""
        stages, last = np.split(w, [-self._n_inherited])
        table = stages.reshape(self._size, -1)[grid.last_elements]
        costs = call(self._costs, stages, p)
        costs[-1] += call(self._end_cost, last, p.reshape(self._size, -1)[-1])[0]
        stretch = w[self._n_x] if self._free else 0.0
        return Trajectory(
            t=grid.instants(stretch) * self._plant.horizon.dt,
            x=np.vstack([scenario.x0, table[:, -self._n_x :] * self._scales.x]),
            u=(self._low + self._span * table[:, self._inputs]).clip(*self._plant.input_bounds),
            costs=np.add.reduceat(costs, grid.first_elements) * self._scales.cost,
        )

    def _start(
        self, scenario: Scenario, grid: TimeGrid, guess: Trajectory, lengths: Array
    ) -> Array:
        starts = np.cumsum(lengths) - lengths
        points = guess.states_at(starts[:, None] + lengths[:, None] * self._nodes) / self._scales.x
        u = (guess.inputs_at(starts + lengths / 2) - self._low) / self._span
        inherited = np.hstack(
            [
                np.vstack([scenario.x0 / self._scales.x, points[:, -1]]),
                np.full((self._size + 1, self._free), grid.stretch),
                np.vstack([u[0], u])[:, : self._n_u * self._split],
            ]
        )
        table = np.hstack([inherited[:-1], u, points.reshape(self._size, -1)])
        return np.append(table, inherited[-1])

    def _variable_bounds(self, scenario: Scenario, grid: TimeGrid) -> dict[str, Array]:
        bounds = np.empty((2, self._size + 1, self._width))
        bounds[0], bounds[1] = -np.inf, np.inf
        bounds[:, grid.first_elements, self._inputs] = self._input_bounds[:, None]
        bounds[:, grid.elements :, self._inputs] = 0.5
        state_bounds = self._plant.state_bounds / self._scales.x
        bounds[:, grid.last_elements, -self._n_x :] = state_bounds[:, None]
        bounds[:, 0, : self._n_inherited] = 0.5
        bounds[:, 0, : self._n_x] = scenario.x0 / self._scales.x
        if self._free:
            bounds[:, 0, self._n_x] = 0, grid.max_stretch
        lower, upper = bounds.reshape(2, -1)[:, : self._size * self._width + self._n_inherited]
        return {"lbx": lower, "ubx": upper}

    def _row_bounds(self, grid: TimeGrid) -> dict[str, Array]:
        first, last = np.zeros((2, self._size, 1), dtype=bool)
        first[grid.first_elements] = last[grid.last_elements] = True
        defects = np.zeros((self._size, self._n_inherited + self._n_points))
        path = np.where(np.where(self._holds_at_start, first, last), 0, np.inf)
        tied = ~first & (np.arange(self._size)[:, None] < grid.elements)
        ties = np.where(tied, np.zeros(self._n_u * self._split), np.inf)
        # A run ends the moment `stop` holds, so at the end it holds with equality.
        equalities = [*self._plant.terminal_is_equality, *[True] * self._free]
        lower = np.hstack([defects, np.full_like(path, -np.inf), -ties])
        return {
            "lbg": np.append(lower, np.where(equalities, 0, -np.inf)),
            "ubg": np.append(np.hstack([defects, path, ties]), np.zeros(len(equalities))),
        }

    def _element(self) -> ca.Function:
        """Minus what one element hands on, its defects, path constraints and ties; its cost."""
        plant, size, n_x = self._plant, self._scales.x, self._n_x
        w, p = ca.SX.sym("w", self._width), ca.SX.sym("p", len(plant.disturbances) + 2)
        x, u, d = w[:n_x] * size, self._low + self._span * w[self._inputs], p[2:, :]
        stretch = w[n_x : n_x + self._free, :]
        length = p[0] + p[1] * stretch if self._free else p[0]
        points = ca.diag(size) @ ca.reshape(w[self._inputs.stop :], n_x, -1)
        if plant.discrete:
            defects = points - ca.if_else(length > 0, plant.dynamics(x, u, d), x)
            cost = ca.if_else(length > 0, plant.running_cost(x, u, d), 0)
        else:
            defects, cost = self._collocate(x, points, u, d, length * plant.horizon.dt)
        rows = ca.vertcat(ca.vec(ca.diag(1 / size) @ defects), plant.path(x, u, d, points[:, -1]))
        handed_on = ca.vertcat(w[-n_x:], stretch)
        if self._split:
            rows = ca.vertcat(rows, w[self._inputs] - w[n_x + self._free : self._n_inherited])
            handed_on = ca.vertcat(handed_on, w[self._inputs])
        outputs = [ca.vertcat(-handed_on, rows), ca.densify(cost) / self._scales.cost]
        return ca.Function("element", [w, p], outputs)

    def _end(self) -> ca.Function:
        plant = self._plant
        w, p = ca.SX.sym("w", self._n_inherited), ca.SX.sym("p", len(plant.disturbances) + 2)
        end = w[: self._n_x] * self._scales.x, p[2:, :]
        rows = ca.vertcat(plant.terminal(*end), plant.stop(*end))
        cost = ca.densify(plant.terminal_cost(*end)) / self._scales.cost
        return ca.Function("end", [w, p], [rows, cost])

    def _collocate(
        self, x: Expression, points: Expression, u: Expression, d: Expression, length: Expression
    ) -> tuple[Expression, Expression]:
        slopes, _, weights = ca.collocation_coeff(self._nodes)
        inside = ca.SX(points)
        if self._plant.switches:  # what switches at the end belongs to the next interval
            inside[:, -1] -= _JUST_BEFORE * (points[:, -1] - x)
        rates = self._plant.dynamics.map(len(self._nodes))(inside, u, d)
        costs = self._plant.running_cost.map(len(self._nodes))(inside, u, d)
        return ca.horzcat(x, points) @ slopes - length * rates, length * costs @ weights


def _stage(function: ca.Function) -> Stage:
    """Programs of every size share their stages."""
    return _stage_of(function.serialize())


@functools.lru_cache(maxsize=32)
def _stage_of(serialized: str) -> Stage:
    return Stage(ca.Function.deserialize(serialized))
