"""A plant's optimal control problem as a scaled nonlinear program, by Radau collocation."""

import functools

import casadi as ca
import numpy as np

from dcvframe import Array, Expression, Mask, Plant, Scenario, Trajectory, call, epigraph, scales

from .stagewise import Chain, Stage
from .time_grid import TimeGrid, holds_at_start

_JUST_BEFORE = 1e-5  # of an element


class Collocation:
    """The program for up to `size` elements; those that a problem leaves unused have no length.

    It is laid out stage by stage, as fatrop needs. Each element's variables are what it inherits,
    its input, the slacks of its costs' kinks, and the moving states at its collocation points, of
    which the last is its end. It inherits the state, the time grid's free length if there is one
    and, if `split`, the input before it, for intervals of several elements. What the last element
    hands on comes last, with the slacks of the terminal cost.
    """

    def __init__(self, plant: Plant, size: int, degree: int, *, split: bool) -> None:
        self._plant, self._size, self._split = plant, size, split
        self._scales, self._free = scales(plant), int(plant.horizon.kind == "free")
        self._low, self._span = self._scales.u[0], np.ptp(self._scales.u, axis=0)
        self._input_bounds = (plant.input_bounds - self._low) / self._span
        self._nodes = [1.0] if plant.discrete else ca.collocation_points(degree, "radau")
        self._n_x, self._n_u = len(plant.states), len(plant.inputs)
        self._moving = self._n_x - plant.held
        self._n_points = self._moving * len(self._nodes)
        self._n_inherited = self._n_x + self._free + self._n_u * split
        self._inputs = slice(self._n_inherited, self._n_inherited + self._n_u)
        self._running, self._step, self._final = _costs(plant)
        counts = self._step.size1_in(3), self._running.size1_in(3) * len(self._nodes)
        self._of_the_step = np.repeat([True, False], counts)
        self._slacks = slice(self._inputs.stop, self._inputs.stop + sum(counts))
        self._width = self._slacks.stop + self._n_points
        self._end_width = self._n_inherited + self._final.size1_in(2)
        self.has_slacks = bool(sum(counts))
        self._holds_at_start = holds_at_start(plant)

        (element, tight), (ending, tight_at_the_end) = self._element(), self._end()
        self._tight, self._tight_at_the_end = tight.map(size), tight_at_the_end
        stage, end = _stage(element), _stage(ending)
        self.chain = Chain(stage, end, size, self._n_inherited)
        self.structure = {
            "N": size,
            "nx": [self._n_inherited] * (size + 1),
            "nu": [self._width - self._n_inherited] * size + [self._final.size1_in(2)],
            "ng": [stage.rows - self._n_inherited] * size + [end.rows],
        }
        self._costs, self._end_cost = stage.parts["f"].map(size), end.parts["f"]

    def arguments(self, scenario: Scenario, grid: TimeGrid, guess: Trajectory) -> dict[str, Array]:
        """The starting point, parameters and bounds, named as `casadi.nlpsol` wants them."""
        fixed, shares, d = grid.padded(scenario, self._size)
        lengths = (fixed + shares * grid.stretch) * self._plant.horizon.dt
        first, last = np.zeros((2, self._size, 1), dtype=bool)
        first[grid.first_elements] = last[grid.last_elements] = True
        used = np.arange(self._size)[:, None] < grid.elements
        p = np.column_stack([fixed, shares, first, last, d])
        slack = np.where(self._of_the_step, first, used)
        return {
            "x0": self._start(scenario, grid, guess, lengths, p),
            "p": p.ravel(),
            **self._variable_bounds(scenario, grid, slack),
            **self._row_bounds(first, last, used, slack),
        }

    def trajectory(self, scenario: Scenario, grid: TimeGrid, w: Array, p: Array) -> Trajectory:
        """The program's solution `w`, in plant units."""
        stages, last = np.split(w, [-self._end_width])
        table = stages.reshape(self._size, -1)
        x = np.vstack([table[1:, : self._n_x], last[: self._n_x]])[grid.last_elements]
        table = table[grid.last_elements]
        x[:, : self._moving] = table[:, -self._moving :]
        costs = call(self._costs, stages, p)
        costs[-1] += call(self._end_cost, last, p.reshape(self._size, -1)[-1])[0]
        stretch = w[self._n_x] if self._free else 0.0
        return Trajectory(
            t=grid.instants(stretch) * self._plant.horizon.dt,
            x=np.vstack([scenario.x0, x * self._scales.x]),
            u=(self._low + self._span * table[:, self._inputs]).clip(*self._plant.input_bounds),
            costs=np.add.reduceat(costs, grid.first_elements) * self._scales.cost,
        )

    def _start(
        self, scenario: Scenario, grid: TimeGrid, guess: Trajectory, lengths: Array, p: Array
    ) -> Array:
        starts = np.cumsum(lengths) - lengths
        points = guess.states_at(starts[:, None] + lengths[:, None] * self._nodes) / self._scales.x
        u = (guess.inputs_at(starts + lengths / 2) - self._low) / self._span
        x = np.vstack([scenario.x0 / self._scales.x, points[:, -1]])
        rows = np.repeat(grid.first_elements, grid.substeps)
        x[: grid.elements, self._moving :] = x[rows, self._moving :]
        stretch = np.full((self._size + 1, self._free), grid.stretch)
        inherited = np.hstack([x, stretch, np.vstack([u[0], u])[:, : self._n_u * self._split]])
        slacks = np.zeros((self._size, len(self._of_the_step)))
        moving = points[..., : self._moving].reshape(self._size, -1)
        table = np.hstack([inherited[:-1], u, slacks, moving])
        if slacks.size:
            table[:, self._slacks] = call(self._tight, table, p).reshape(slacks.shape)
        end = np.pad(inherited[-1], (0, self._end_width - self._n_inherited))
        end[self._n_inherited :] = call(self._tight_at_the_end, end, p[-1])
        return np.append(table, end)

    def _variable_bounds(self, scenario: Scenario, grid: TimeGrid, slack: Mask) -> dict[str, Array]:
        bounds = np.empty((2, self._size, self._width))
        bounds[0], bounds[1] = -np.inf, np.inf
        bounds[:, grid.first_elements, self._inputs] = self._input_bounds[:, None]
        bounds[:, grid.elements :, self._inputs] = 0.5
        bounds[:, :, self._slacks] = np.where(slack, bounds[:, :, self._slacks], 0)
        state_bounds = (self._plant.state_bounds / self._scales.x)[:, : self._moving]
        bounds[:, grid.last_elements, -self._moving :] = state_bounds[:, None]
        bounds[:, 0, : self._n_inherited] = 0.5
        bounds[:, 0, : self._n_x] = scenario.x0 / self._scales.x
        if self._free:
            bounds[:, 0, self._n_x] = 0, grid.max_stretch
        free = np.full(self._end_width, np.inf)
        return {"lbx": np.append(bounds[0], -free), "ubx": np.append(bounds[1], free)}

    def _row_bounds(self, first: Mask, last: Mask, used: Mask, slack: Mask) -> dict[str, Array]:
        defects = np.zeros((self._size, self._n_inherited + self._n_points))
        holds = np.hstack([np.where(self._holds_at_start, first, last), np.repeat(slack, 2, 1)])
        path = np.where(holds, 0, np.inf)
        ties = np.where(~first & used, np.zeros(self._n_u * self._split), np.inf)
        # A run ends the moment `stop` holds, so at the end it holds with equality.
        equalities = [*self._plant.terminal_is_equality, *[True] * self._free]
        equalities += [False] * self._final.size1_out(1)
        lower = np.hstack([defects, np.full_like(path, -np.inf), -ties])
        return {
            "lbg": np.append(lower, np.where(equalities, 0, -np.inf)),
            "ubg": np.append(np.hstack([defects, path, ties]), np.zeros(len(equalities))),
        }

    def _element(self) -> tuple[ca.Function, ca.Function]:
        """Minus what one element hands on, its defects, inequalities and ties; its cost.

        The second function gives the slacks at which that cost is the true one.
        """
        plant, size, n_x, moving = self._plant, self._scales.x, self._n_x, self._moving
        w, p = ca.SX.sym("w", self._width), ca.SX.sym("p", len(plant.disturbances) + 4)
        x, u, d = w[:n_x] * size, self._low + self._span * w[self._inputs], p[4:, :]
        stretch, is_first, is_last = w[n_x : n_x + self._free, :], p[2], p[3]
        length = p[0] + p[1] * stretch if self._free else p[0]
        points = ca.diag(size[:moving]) @ ca.reshape(w[self._slacks.stop :], moving, -1)
        points = ca.vertcat(points, ca.repmat(x[moving:, :], 1, len(self._nodes)))
        slacks, count = w[self._slacks, :], self._step.size1_in(3)
        on_the_way = ca.reshape(slacks[count:, :], self._running.size1_in(3), len(self._nodes))
        if plant.discrete:
            defects = points - ca.if_else(length > 0, plant.dynamics(x, u, d), x)
            cost, *kinks = self._running(x, u, d, on_the_way)
            cost = ca.if_else(length > 0, cost, 0)
        else:
            defects, cost, *kinks = self._collocate(x, points, u, d, on_the_way, length)
        step_cost, *step_kinks = self._step(x, u, d, slacks[:count, :])
        above, tight = (ca.vertcat(a, ca.vec(b)) for a, b in zip(step_kinks, kinks, strict=True))
        defects = ca.vec(ca.diag(1 / size[:moving]) @ defects[:moving, :])
        rows = ca.vertcat(defects, plant.path(x, u, d, points[:, -1]), above)
        held = ca.if_else(is_last, plant.hold(x, u) / size[moving:], w[moving:n_x, :])
        handed_on = ca.vertcat(w[-moving:], held, stretch)
        if self._split:
            rows = ca.vertcat(rows, w[self._inputs] - w[n_x + self._free : self._n_inherited])
            handed_on = ca.vertcat(handed_on, w[self._inputs])
        cost = ca.densify(cost + is_first * step_cost) / self._scales.cost
        element = ca.Function("element", [w, p], [ca.vertcat(-handed_on, rows), cost])
        return element, ca.Function("tight", [w, p], [tight])

    def _end(self) -> tuple[ca.Function, ca.Function]:
        plant = self._plant
        w, p = ca.SX.sym("w", self._end_width), ca.SX.sym("p", len(plant.disturbances) + 4)
        end = w[: self._n_x] * self._scales.x, p[4:, :]
        cost, above, tight = self._final(*end, w[self._n_inherited :, :])
        rows = ca.vertcat(plant.terminal(*end), plant.stop(*end), above)
        ending = ca.Function("end", [w, p], [rows, ca.densify(cost) / self._scales.cost])
        return ending, ca.Function("tight", [w, p], [tight])

    def _collocate(
        self,
        x: Expression,
        points: Expression,
        u: Expression,
        d: Expression,
        slacks: Expression,
        length: Expression,
    ) -> tuple[Expression, ...]:
        """The defects, the cost, and what the epigraph gives besides."""
        slopes, _, weights = ca.collocation_coeff(self._nodes)
        inside, length = ca.SX(points), length * self._plant.horizon.dt
        if self._plant.switches:  # what switches at the end belongs to the next interval
            inside[:, -1] -= _JUST_BEFORE * (points[:, -1] - x)
        rates = self._plant.dynamics.map(len(self._nodes))(inside, u, d)
        costs, *kinks = self._running.map(len(self._nodes))(inside, u, d, slacks)
        return ca.horzcat(x, points) @ slopes - length * rates, length * costs @ weights, *kinks


@functools.lru_cache(maxsize=16)
def _costs(plant: Plant) -> list[ca.Function]:
    return [epigraph(plant, c) for c in (plant.running_cost, plant.step_cost, plant.terminal_cost)]


def _stage(function: ca.Function) -> Stage:
    """Programs of every size share their stages."""
    return _stage_of(function.serialize())


@functools.lru_cache(maxsize=32)
def _stage_of(serialized: str) -> Stage:
    return Stage(ca.Function.deserialize(serialized))
