"""The torque-limited pendulum, with the parameters of Gymnasium's."""

import math

import casadi as ca

from dcvframe import Horizon, Input, Plant, State


def pendulum() -> Plant:
    """Swing up to the angle 0, with a motor that is too weak to lift it in one go."""
    return Plant(
        "pendulum",
        states=[
            State("angle", initial=(-math.pi, math.pi), unit="rad"),
            State("speed", initial=(-1, 1), unit="rad/s"),
        ],
        inputs=[Input("torque", bounds=(-2, 2), unit="N m")],
        horizon=Horizon("infinite", steps=70, dt=0.1, unit="s"),
        ode=lambda v: {"angle": v.speed, "speed": 15 * ca.sin(v.angle) + 3 * v.torque},
        running_cost=lambda v: 2 * (1 - ca.cos(v.angle)) + 0.1 * v.speed**2 + 0.01 * v.torque**2,
    )
