"""The pendulum by dynamic programming, which shares no code with the solvers."""

import numpy as np
from scipy import sparse

ANGLES, SPEEDS, TOP_SPEED, DT, STEPS = 240, 241, 10, 0.1, 70


def step(angle, speed, torque):
    """One interval by Runge-Kutta: the angle, the speed and the cost."""

    def rates(z):
        cost = 2 * (1 - np.cos(z[0])) + 0.1 * z[1] ** 2 + 0.01 * torque**2
        return np.array([z[1], 15 * np.sin(z[0]) + 3 * torque, cost])

    z, h = np.array(np.broadcast_arrays(angle, speed, 0.0 * torque)), DT / 4
    for _ in range(4):
        k2 = rates(z + h / 2 * (k1 := rates(z)))
        k3 = rates(z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + h * k3))
    return z


def interpolation(angle, speed):
    """The matrix that reads a value on the grid at these states."""
    i, a = np.divmod(angle.ravel() / (2 * np.pi) * ANGLES, 1)
    j, b = np.divmod((speed.ravel() / TOP_SPEED + 1).clip(0, 2 - 1e-9) * (SPEEDS - 1) / 2, 1)
    corners = [(di, dj) for di in (0, 1) for dj in (0, 1)]
    weights = np.stack([(a if di else 1 - a) * (b if dj else 1 - b) for di, dj in corners], 1)
    columns = np.stack([(i + di) % ANGLES * SPEEDS + j + dj for di, dj in corners], 1).astype(int)
    parts = weights.ravel(), columns.ravel(), 4 * np.arange(len(a) + 1)
    return sparse.csr_array(parts, shape=(len(a), ANGLES * SPEEDS))


def costs_by_dynamic_programming(starts):
    """What its policy really costs from each start, and so an upper bound on the optimum."""
    angle, speed = np.meshgrid(
        np.arange(ANGLES) * 2 * np.pi / ANGLES,
        np.linspace(-TOP_SPEED, TOP_SPEED, SPEEDS),
        indexing="ij",
    )
    *after, cost = step(angle.reshape(-1, 1), speed.reshape(-1, 1), np.linspace(-2, 2, 21))
    reading, value = interpolation(*after), np.zeros(ANGLES * SPEEDS)
    for _ in range(STEPS + 30):
        value = (cost + (reading @ value).reshape(cost.shape)).min(axis=1)
    (angle, speed), total, rows = np.transpose(starts), 0, np.arange(len(starts))
    for _ in range(STEPS):
        options = step(angle[:, None], speed[:, None], np.linspace(-2, 2, 201))
        ahead = (interpolation(*options[:2]) @ value).reshape(options[2].shape)
        angle, speed, cost = options[:, rows, (options[2] + ahead).argmin(axis=1)]
        total = total + cost
    return total
