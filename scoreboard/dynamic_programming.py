"""Plants with two states by dynamic programming, which shares no code with the solvers."""

import itertools

import casadi as ca
import numpy as np
from scipy import sparse

POINTS = 241
_CHUNK = 4096


class Grid:
    """`spans` has each state's range. The first one wraps round if it is an `angle`."""

    def __init__(self, plant, spans, angle=False):
        self.plant, self.spans, self.angle = plant, np.array(spans, float), angle
        x, u = ca.SX.sym("x", 2), ca.SX.sym("u", len(plant.inputs))

        def rates(z):
            return ca.vertcat(plant.dynamics(z[:2], u, []), plant.running_cost(z[:2], u, []))

        z, h = ca.vertcat(x, 0), plant.horizon.dt / 4
        for _ in range(4):
            k2 = rates(z + h / 2 * (k1 := rates(z)))
            k3 = rates(z + h / 2 * k2)
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + h * k3))
        left = 1
        if plant.horizon.kind == "free":
            before, after = plant.stop(x, []), plant.stop(z[:2], [])
            left = after > 0
            z[2] *= ca.if_else(left, 1, ca.fmax(before, 0) / ca.fmax(before - after, 1e-12))
        self._step = ca.Function("step", [x, u], [ca.vertcat(z, left)]).map(_CHUNK)

    def options(self, states, count):
        """For `count` values of each input: both states, the cost, and whether the run goes on."""
        inputs = np.array([*itertools.product(*np.linspace(*self.plant.input_bounds, count).T)])
        rows = np.hstack([states.repeat(len(inputs), axis=0), np.tile(inputs, (len(states), 1))])
        padded = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, rows.shape[1]))
        found = np.hstack([self._step(*np.split(each.T, [2])).full() for each in padded])
        return found[:, : len(rows)].reshape(4, len(states), -1)

    def reading(self, first, second):
        """The matrix that interpolates a value on the grid at these states."""
        low, high = self.spans.T[..., None]
        shares = (np.array([first.ravel(), second.ravel()]) - low) / (high - low)
        shares[0] = shares[0] % 1 if self.angle else shares[0]
        (i, j), (a, b) = np.divmod(shares.clip(0, 1 - 1e-9) * (POINTS - 1), 1)
        corners = list(itertools.product((0, 1), repeat=2))
        weights = np.stack([(a if di else 1 - a) * (b if dj else 1 - b) for di, dj in corners], 1)
        columns = np.stack([(i + di) * POINTS + j + dj for di, dj in corners], 1).astype(int)
        parts = weights.ravel(), columns.ravel(), 4 * np.arange(len(a) + 1)
        return sparse.csr_array(parts, shape=(len(a), POINTS**2))

    def costs(self, starts):
        """What its policy really costs from each start, and so an upper bound on the optimum."""
        coarse, fine = (21, 201) if len(self.plant.inputs) == 1 else (7, 21)
        axes = [np.linspace(*span, POINTS) for span in self.spans]
        *after, cost, left = self.options(np.array([*itertools.product(*axes)]), coarse)
        reading, value = self.reading(*after), np.zeros(POINTS**2)
        for _ in range(self.plant.horizon.steps + 30):
            value = (cost + left * (reading @ value).reshape(cost.shape)).min(axis=1)
        states, total, running = np.array(starts), 0, 1
        for _ in range(self.plant.horizon.steps):
            *after, cost, left = options = self.options(states, fine)
            ahead = cost + left * (self.reading(*after) @ value).reshape(cost.shape)
            *after, cost, left = options[:, range(len(starts)), ahead.argmin(axis=1)]
            states, total, running = np.transpose(after), total + running * cost, running * left
        return total
