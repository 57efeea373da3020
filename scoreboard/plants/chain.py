"""Masses in a row between two walls, joined by springs and dampers. Every fifth has a motor."""

import casadi as ca
import numpy as np
import scipy.linalg

import dcvframe as dcv


def plant(states=100):
    count = states // 2
    coupling = ca.sparsify(ca.DM(np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)))
    motors = ca.sparsify(ca.DM(np.eye(count)[:, 2::5]))
    return dcv.Plant(
        "chain",
        states=[dcv.State(name, size=count, initial=(-1, 1)) for name in ("place", "speed")],
        inputs=[dcv.Input("force", size=motors.shape[1], bounds=(-0.25, 0.25))],
        horizon=dcv.Horizon("infinite", steps=60, dt=0.5),
        ode=lambda v: {
            "place": v.speed,
            "speed": coupling @ (v.place + 0.1 * v.speed) - 0.02 * v.speed + motors @ v.force,
        },
        running_cost=lambda v: (
            ca.sumsqr(v.place) + 0.1 * ca.sumsqr(v.speed) + 0.01 * ca.sumsqr(v.force)
        ),
    )


class ClippedLQR:
    """For a linear plant with a quadratic cost."""

    def __init__(self, plant):
        x, u, d = plant.dynamics.sx_in()
        (end, cost), z, n = plant.step(x, u, d, substeps=8), ca.vertcat(x, u), x.shape[0]
        step, weights = (
            ca.evalf(each).full() for each in (ca.jacobian(end, z), ca.hessian(cost, z)[0])
        )
        value = scipy.linalg.solve_discrete_are(
            step[:, :n], step[:, n:], weights[:n, :n], weights[n:, n:], s=weights[:n, n:]
        )
        q = weights + step.T @ value @ step
        self.gain, self.bounds = -np.linalg.solve(q[n:, n:], q[n:, :n]), plant.input_bounds
        self.window = dcv.Window.of(plant)

    def reset(self):
        pass

    def step(self, y):
        return dcv.Decision(
            (self.gain @ y).clip(*self.bounds), dcv.Status.ROOT, 0.0, filtered=False
        )
