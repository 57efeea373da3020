"""A plant's optimal control problem as a scaled nonlinear program, by Radau collocation."""

import casadi as ca
import numpy as np

from dcvframe import Array, Expression, Plant, Scenario, Trajectory, scales

from .time_grid import TimeGrid


class Collocation:
    """The program for up to `size` elements; those that a problem leaves unused have no length.

    Its variables are, for each element, the input and the states at the collocation points, of
    which the last is the element's end; then the time grid's one free length. If `split`, it has
    rows that tie an element's input to the one before, for intervals of several elements.
    """

    def __init__(self, plant: Plant, size: int, degree: int, *, split: bool) -> None:
        self._plant, self._size, self._split = plant, size, split
        self._scales = scales(plant)
        self._low, self._span = plant.input_bounds[0], np.ptp(plant.input_bounds, axis=0)
        self._nodes = [1.0] if plant.discrete else ca.collocation_points(degree, "radau")
        self._n_x, self._n_u = len(plant.states), len(plant.inputs)
        self._n_points = self._n_x * len(self._nodes)
        with_input = plant.path.jac_sparsity(0, 1).row()
        self._holds_at_start = np.isin(np.arange(len(plant.path_names)), with_input)

        w = ca.SX.sym("w", self._n_u + self._n_points, size)
        stretch, x0 = ca.SX.sym("stretch"), ca.SX.sym("x0", self._n_x)
        d = ca.SX.sym("d", len(plant.disturbances), size)
        fixed, shares = ca.SX.sym("fixed", 1, size), ca.SX.sym("shares", 1, size)
        u, ends = w[: self._n_u, :], w[-self._n_x :, :]
        lengths = fixed + shares * stretch if plant.horizon.kind == "free" else fixed
        rows, costs = self._element().map(size)(ca.horzcat(x0, ends)[:, :size], w, d, lengths)
        if split:
            rows = ca.vertcat(rows, u - ca.horzcat(0 * u[:, 0], u)[:, :size])
        end = (ends[:, -1] * self._scales.x, d[:, -1])
        costs = ca.horzcat(costs, plant.terminal_cost(*end))
        self.problem = {
            "x": ca.vertcat(ca.vec(w), stretch),
            "p": ca.vertcat(x0, ca.vec(d), fixed.T, shares.T),
            "f": ca.sum2(costs) / self._scales.cost,
            "g": ca.vertcat(ca.vec(rows), plant.terminal(*end), plant.stop(*end)),
        }
        self._costs = ca.Function("costs", [self.problem["x"], self.problem["p"]], [costs])

    def arguments(self, scenario: Scenario, grid: TimeGrid, guess: Trajectory) -> dict[str, Array]:
        """The starting point, parameters and bounds, named as `casadi.nlpsol` wants them."""
        n = grid.elements
        fixed, shares = (
            np.pad(np.repeat(each / grid.substeps, grid.substeps), (0, self._size - n))
            for each in (grid.fixed, grid.shares)
        )
        lengths = fixed + shares * grid.stretch
        starts = np.cumsum(lengths) - lengths
        steps = np.minimum(starts + 1e-9, scenario.steps - 1).astype(int)
        d = scenario.d[np.minimum(steps, steps[n - 1])]
        dt = self._plant.horizon.dt
        return {
            "x0": np.append(self._start(guess, starts * dt, lengths * dt), grid.stretch),
            "p": np.concatenate([scenario.x0 / self._scales.x, d.ravel(), fixed, shares]),
            **self._variable_bounds(grid),
            **self._row_bounds(grid),
        }

    def trajectory(self, scenario: Scenario, grid: TimeGrid, w: Array, p: Array) -> Trajectory:
        """The program's solution `w`, in plant units."""
        table = w[:-1].reshape(self._size, -1)[grid.last_elements]
        costs = self._costs(w, p).full().ravel()
        return Trajectory(
            t=np.append(0, np.cumsum(grid.fixed + grid.shares * w[-1])) * self._plant.horizon.dt,
            x=np.vstack([scenario.x0, table[:, -self._n_x :] * self._scales.x]),
            u=self._low + self._span * np.clip(table[:, : self._n_u], 0, 1),
            costs=np.add.reduceat(costs, grid.first_elements),
        )

    def _start(self, guess: Trajectory, starts: Array, lengths: Array) -> Array:
        times = starts[:, None] + lengths[:, None] * self._nodes
        x = np.stack([np.interp(times, guess.t, state) for state in guess.x.T], axis=-1)
        held = np.minimum(np.searchsorted(guess.t[1:], starts + lengths / 2), guess.steps - 1)
        u = (guess.u[held] - self._low) / self._span
        return np.hstack([u, (x / self._scales.x).reshape(self._size, -1)])

    def _variable_bounds(self, grid: TimeGrid) -> dict[str, Array]:
        lower = np.full((self._size, self._n_u + self._n_points), -np.inf)
        upper = -lower
        inputs, ends = slice(self._n_u), slice(-self._n_x, None)
        lower[grid.first_elements, inputs], upper[grid.first_elements, inputs] = 0, 1
        lower[grid.elements :, inputs] = upper[grid.elements :, inputs] = 0.5
        state_bounds = self._plant.state_bounds / self._scales.x
        lower[grid.last_elements, ends], upper[grid.last_elements, ends] = state_bounds
        return {"lbx": np.append(lower, 0), "ubx": np.append(upper, grid.max_stretch)}

    def _row_bounds(self, grid: TimeGrid) -> dict[str, Array]:
        index = np.arange(self._size)[:, None]
        first, last = np.isin(index, grid.first_elements), np.isin(index, grid.last_elements)
        defects = np.zeros((self._size, self._n_points))
        path = np.where(np.where(self._holds_at_start, first, last), 0, np.inf)
        tied = ~first & (index < grid.elements)
        ties = np.where(tied, np.zeros(self._n_u if self._split else 0), np.inf)
        # A run ends the moment `stop` holds, so at the end it holds with equality.
        equalities = [*self._plant.terminal_is_equality, *[True] * self._plant.stop.size1_out(0)]
        lower = np.hstack([defects, np.full_like(path, -np.inf), -ties])
        return {
            "lbg": np.append(lower, np.where(equalities, 0, -np.inf)),
            "ubg": np.append(np.hstack([defects, path, ties]), np.zeros(len(equalities))),
        }

    def _element(self) -> ca.Function:
        """One element's defects and path constraints, and its cost."""
        plant, size = self._plant, self._scales.x
        start, w = ca.SX.sym("start", self._n_x), ca.SX.sym("w", self._n_u + self._n_points)
        d, length = ca.SX.sym("d", len(plant.disturbances)), ca.SX.sym("length")
        x, u = start * size, self._low + self._span * w[: self._n_u]
        points = ca.diag(size) @ ca.reshape(w[self._n_u :], self._n_x, -1)
        if plant.discrete:
            defects = points - ca.if_else(length > 0, plant.dynamics(x, u, d), x)
            cost = ca.if_else(length > 0, plant.running_cost(x, u, d), 0)
        else:
            defects, cost = self._collocate(x, points, u, d, length * plant.horizon.dt)
        rows = ca.vertcat(ca.vec(ca.diag(1 / size) @ defects), plant.path(x, u, d, points[:, -1]))
        return ca.Function("element", [start, w, d, length], [rows, cost])

    def _collocate(
        self, x: Expression, points: Expression, u: Expression, d: Expression, length: Expression
    ) -> tuple[Expression, Expression]:
        slopes, _, weights = ca.collocation_coeff(self._nodes)
        rates = self._plant.dynamics.map(len(self._nodes))(points, u, d)
        costs = self._plant.running_cost.map(len(self._nodes))(points, u, d)
        return ca.horzcat(x, points) @ slopes - length * rates, length * costs @ weights
