"""Masses in a row between two walls, joined by springs and dampers. Every fifth has a motor."""

import casadi as ca
import numpy as np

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
