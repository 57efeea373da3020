"""A controller for Gymnasium's own Pendulum-v1. Run it with `python gymnasium_pendulum.py`."""

import math

import casadi as ca
import numpy as np

import dcvframe as dcv


def next_state(v):
    speed = ca.fmin(ca.fmax(v.speed + 0.05 * (15 * ca.sin(v.angle) + 3 * v.torque), -8), 8)
    return {"angle": v.angle + 0.05 * speed, "speed": speed}


def cost(v):
    off = ca.atan2(ca.sin(v.angle), ca.cos(v.angle))
    return off**2 + 0.1 * v.speed**2 + 0.001 * v.torque**2


plant = dcv.Plant(
    "gymnasium_pendulum",
    states=[dcv.State("angle", initial=(-math.pi, math.pi)), dcv.State("speed", initial=(-1, 1))],
    inputs=[dcv.Input("torque", bounds=(-2, 2))],
    horizon=dcv.Horizon("infinite", steps=120, dt=0.05, unit="s"),
    next_state=next_state,
    running_cost=cost,
)


def simulator():
    """It shows the angle by its cosine and its sine."""
    import gymnasium

    return gymnasium.wrappers.TransformObservation(
        gymnasium.make("Pendulum-v1"),
        lambda y: np.array([math.atan2(y[1], y[0]), y[2]]),
        gymnasium.spaces.Box(-8, 8, (2,), np.float64),
    )


if __name__ == "__main__":
    print(dcv.evaluate(dcv.design(plant).policy, simulator=simulator(), runs=2000))
