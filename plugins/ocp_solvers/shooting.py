"""A plant's optimal control problem in the form that acados takes."""

from typing import Any

import casadi as ca
import numpy as np

from dcvframe import Array, Plant, Scenario, Trajectory, scales

from .time_grid import TimeGrid, holds_at_start

_FAR = 1e6  # acados 0.2.2 knows no infinite bounds


class Shooting:
    """Multiple shooting over `size` intervals of unit time; unused ones stand still.

    The state is the scaled plant state; the cost so far, because acados's own running cost is a
    rectangle-rule sum; and the time grid's free length if there is one. Constraints on states
    are soft, with an exact penalty, so that an infeasible scenario converges and shows as such.
    """

    def __init__(self, plant: Plant, size: int) -> None:
        self._plant, self.size, self._scales = plant, size, scales(plant)
        self._n_x, self._free = len(plant.states), int(plant.horizon.kind == "free")
        self._low, self._span = self._scales.u[0], np.ptp(self._scales.u, axis=0)
        n_d = len(plant.disturbances)
        self._z = z = ca.SX.sym("z", self._n_x + 1 + self._free)
        self._v = ca.SX.sym("v", len(plant.inputs))
        self._p = p = ca.SX.sym("p", 4 + 2 * n_d)
        fixed, share, used, after_used = ca.vertsplit(p[:4])
        d, d_before = p[4 : 4 + n_d, :], p[4 + n_d :, :]
        x, u = z[: self._n_x] * self._scales.x, self._low + self._span * self._v

        change = ca.vertcat(
            plant.dynamics(x, u, d) / self._scales.x,
            plant.running_cost(x, u, d) / self._scales.cost,
            ca.SX(self._free, 1),
        )
        if plant.discrete:
            change[: self._n_x] -= z[: self._n_x]
            self._dynamics = z + ca.if_else(used, change, 0)
        else:
            length = fixed + share * z[-1] if self._free else fixed
            self._dynamics = length * plant.horizon.dt * change
        self._idle_cost = (1 - used) * ca.sumsqr(self._v - 0.5)
        self._end_cost = z[self._n_x] + plant.terminal_cost(x, d_before) / self._scales.cost

        at_start = holds_at_start(plant)
        starting = plant.path(x, u, d, x)[np.flatnonzero(at_start).tolist(), :]
        ending = plant.path(x, self._low, d_before, x)[np.flatnonzero(~at_start).tolist(), :]
        ending = ca.if_else(after_used, ending, -1)
        self._rows = ca.vertcat(ca.if_else(used, starting, -1), ending)
        # A run ends the moment `stop` holds, so at the end it holds with equality.
        final = ca.vertcat(plant.terminal(x, d_before), plant.stop(x, d_before))
        self._end_rows = ca.vertcat(ending, final)
        self._equalities = [False] * ending.shape[0]
        self._equalities += [*plant.terminal_is_equality, *[True] * self._free]

    def describe(self, ocp: Any, penalty: float) -> None:
        """Fill in an `AcadosOcp`'s model, cost and constraints."""
        model, cost, constraints = ocp.model, ocp.cost, ocp.constraints
        model.x, model.u, model.p = self._z, self._v, self._p
        ocp.parameter_values = np.zeros(self._p.shape[0])
        if self._plant.discrete:
            model.disc_dyn_expr = self._dynamics
        else:
            model.xdot = ca.SX.sym("zdot", self._z.shape[0])
            model.f_impl_expr = model.xdot - self._dynamics
        cost.cost_type = cost.cost_type_e = "EXTERNAL"
        model.cost_expr_ext_cost, model.cost_expr_ext_cost_e = self._idle_cost, self._end_cost

        n_u, n_z = self._v.shape[0], self._z.shape[0]
        constraints.idxbu = np.arange(n_u)
        constraints.lbu, constraints.ubu = (
            (self._plant.input_bounds - self._low) / self._span
        ).clip(-_FAR, _FAR)
        constraints.idxbx_0 = np.arange(n_z)
        constraints.lbx_0, constraints.ubx_0 = np.zeros(n_z), np.ones(n_z)
        if not self._free:
            constraints.x0 = np.zeros(n_z)
        self._soften(ocp, penalty)

    def _soften(self, ocp: Any, penalty: float) -> None:
        """State bounds and constraint rows, each with a slack that costs `penalty`."""
        model, constraints = ocp.model, ocp.constraints
        bounded = np.flatnonzero(np.isfinite(self._plant.state_bounds).any(axis=0))
        low, high = (self._plant.state_bounds / self._scales.x).clip(-_FAR, _FAR)[:, bounded]
        nodes: dict[str, Any] = {"": (self._rows, False), "_e": (self._end_rows, self._equalities)}
        if hasattr(model, "con_h_expr_0"):  # later versions leave the first node out otherwise
            nodes["_0"] = nodes[""]
        for suffix, (rows, equalities) in nodes.items():
            if count := rows.shape[0]:
                setattr(model, f"con_h_expr{suffix}", rows)
                setattr(constraints, f"lh{suffix}", np.where(equalities, np.zeros(count), -_FAR))
                setattr(constraints, f"uh{suffix}", np.zeros(count))
                setattr(constraints, f"idxsh{suffix}", np.arange(count))
            if len(bounded) and suffix != "_0":
                box = {"idxbx": bounded, "lbx": low, "ubx": high, "idxsbx": np.arange(len(low))}
                for name, values in box.items():
                    setattr(constraints, name + suffix, values)
                count += len(bounded)
            for name, value in {"zl": penalty, "zu": penalty, "Zl": 1.0, "Zu": 1.0}.items():
                setattr(ocp.cost, name + suffix, np.full(count, value))

    def start(self, scenario: Scenario, grid: TimeGrid, guess: Trajectory) -> dict[str, Array]:
        """Each node's state, input, parameters and multipliers, by their names in acados."""
        fixed, shares, d = grid.padded(scenario, self.size + 1)
        used = np.arange(self.size + 1) < grid.elements
        lengths = (fixed + shares * grid.stretch) * self._plant.horizon.dt
        starts = np.cumsum(lengths) - lengths
        x = np.vstack([scenario.x0, guess.states_at(starts[1:])]) / self._scales.x
        z = np.column_stack([x, 0 * starts, np.full((len(x), self._free), grid.stretch)])
        u = (guess.inputs_at(starts + lengths / 2)[:-1] - self._low) / self._span
        p = np.column_stack(
            [fixed, shares, used, np.append(False, used[:-1]), d, np.vstack([d[0], d[:-1]])]
        )
        # Without the cost's own multiplier, the first Hessian would be empty.
        pi = np.tile(np.eye(z.shape[1])[self._n_x], (self.size, 1))
        return {"x": z, "u": u, "p": p, "pi": pi}

    def first_bounds(self, z: Array, grid: TimeGrid) -> dict[str, Array]:
        """The first node is fixed at `z`, but for the free length."""
        lower, upper = z.copy(), z.copy()
        if self._free:
            lower[-1], upper[-1] = 0, grid.max_stretch
        return {"lbx": lower, "ubx": upper}

    def trajectory(self, scenario: Scenario, grid: TimeGrid, z: Array, v: Array) -> Trajectory:
        """The solution with the states `z` and inputs `v`, in plant units."""
        n = grid.elements
        x = np.vstack([scenario.x0, z[1 : n + 1, : self._n_x] * self._scales.x])
        costs = np.diff(z[: n + 1, self._n_x]) * self._scales.cost
        costs[-1] += float(self._plant.terminal_cost(x[-1], grid.padded(scenario, n)[2][-1]))
        t = grid.instants(z[0, -1] if self._free else 0) * self._plant.horizon.dt
        return Trajectory(
            t, x, (self._low + self._span * v[:n]).clip(*self._plant.input_bounds), costs
        )
