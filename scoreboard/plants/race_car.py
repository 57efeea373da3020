"""A model car on a closed track of 7 m. It goes as far as the edges and its grip allow."""

import casadi as ca

import dcvframe as dcv

TURNING, GRIP = 15.5, 4  # per metre of travel and radian of steering, and in m/s²


def curvature(s):
    return 0.9 + 1.6 * ca.sin(2 * ca.pi * s / 3.5) + 0.8 * ca.cos(2 * ca.pi * s / 7)


def along_the_track(v):
    return v.speed * ca.cos(v.heading + 0.5 * v.steer) / (1 - curvature(v.s) * v.offset)


def used_grip(v):
    return TURNING * v.speed**2 * v.steer / GRIP


plant = dcv.Plant(
    "race_car",
    states=[
        dcv.State("s", initial=(0, 7)),
        dcv.State("offset", initial=(-0.05, 0.05), bounds=(-0.12, 0.12)),
        dcv.State("heading", initial=(-0.1, 0.1)),
        dcv.State("speed", initial=(0.3, 0.9)),
        dcv.State("steer", initial=(-0.1, 0.1), bounds=(-0.4, 0.4)),
    ],
    inputs=[dcv.Input("throttle", bounds=(-3, 3)), dcv.Input("turn", bounds=(-2, 2))],
    horizon=dcv.Horizon("infinite", steps=60, dt=0.05, unit="s"),
    ode=lambda v: {
        "s": along_the_track(v),
        "offset": v.speed * ca.sin(v.heading + 0.5 * v.steer),
        "heading": TURNING * v.speed * v.steer - curvature(v.s) * along_the_track(v),
        "speed": v.throttle - 0.3 * v.speed**2,
        "steer": v.turn,
    },
    running_cost=lambda v: -along_the_track(v) + 0.005 * v.throttle**2 + 0.01 * v.turn**2,
    constraints=lambda v: {"left": used_grip(v) <= 1, "right": used_grip(v) >= -1},
)
