"""The model errors that an estimator keeps, so that no steady offset remains.

The plant is taken to be its model, with a bias on each input and with its states shifted:

    x⁺ − S s = f(x − S s, u + b, d)

The DCV reads x − S s, and b is subtracted from its root. With as many of these as measured
directions, the estimates settle only where they explain the readings (Pannocchia and Rawlings,
2003). The model is then at its optimum, and S has no part in the directions that matter.
"""

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..plant.plant import Plant
from ..plant.step import symbols

_ACTIVE = 1e-3  # of the states' spread, from a limit
_RANK = 1e-8


def state_shifts(plant: Plant, z: Array, u: Array, motion: Array, spread: Array) -> Array:
    """S, by columns: the measured directions that matter least at the steady state (z, u).

    `motion` is the derivative of the next state by x and u, and `spread` each state's.
    """
    (x, v, d), n_x = symbols(plant), len(spread)
    parts = (
        ca.hessian(plant.running_cost(x, v, d), x)[0],
        ca.jacobian(plant.measure(x, d), x),
        limits := ca.vertcat(plant.path(x, v, d, x), *(x - b for b in plant.state_bounds)),
        ca.jacobian(limits, x),
    )
    found = ca.Function("steady", [x, v, d], list(parts))(z[:n_x], u, z[n_x:])
    curvature, sensors, distance, normals = (np.nan_to_num(each.full()) for each in found)
    declared = plant.declared
    sensors[:, declared:] = 0
    distance[len(plant.path_names) - plant.move_limits : len(plant.path_names)] = np.inf
    sensors, normals = _unit_rows(sensors * spread), normals * spread
    near = np.abs(distance[:, 0]) < _ACTIVE * np.linalg.norm(normals, axis=1)
    values, vectors = np.linalg.eigh(curvature * spread * spread[:, None])
    weight = vectors * np.abs(values) @ vectors.T / max(np.abs(values).max(), 1e-300)
    weight += 1e3 * _unit_rows(normals[near]).T @ _unit_rows(normals[near]) + 1e-6 * np.eye(n_x)

    sizes = np.append(spread, np.ptp(plant.input_bounds, axis=0) / 2)
    rest = (motion - np.eye(*motion.shape)) * sizes / spread[:, None]
    if "time" in plant.kept:  # it is held still
        rest[declared, declared] = 1
    steady = np.linalg.svd(rest)[2][n_x:, :n_x]  # how the steady state can move
    _, strengths, measured = np.linalg.svd(sensors, full_matrices=False)
    measured = measured[strengths > _RANK]
    if len(measured) <= len(u):
        return np.zeros((n_x, 0))
    spare = np.linalg.svd(steady @ weight @ measured.T)[2][len(u) :] @ measured
    return np.asarray((np.where(np.abs(spare) > _RANK, spare, 0) * spread).T)


def _unit_rows(matrix: Array) -> Array:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(min=1e-300))
