"""A quadcopter of 1 kg flies to a point just before a wall, with its attitude limited."""

import casadi as ca

import dcvframe as dcv

ROTORS, ANGLES, GRAVITY = ("f1", "f2", "f3", "f4"), ("roll", "pitch", "yaw"), 9.81


def turned(angle, a, b):
    return a * ca.cos(angle) - b * ca.sin(angle), a * ca.sin(angle) + b * ca.cos(angle)


def motion(v):
    side, up = turned(v.roll, 0, sum(v[each] for each in ROTORS))
    up, ahead = turned(v.pitch, up, 0)
    ax, ay = turned(v.yaw, ahead, side)
    nodding, swinging = turned(v.roll, v.q, v.r)
    return {
        **{"x": v.vx, "y": v.vy, "z": v.vz, "vx": ax, "vy": ay, "vz": up - GRAVITY},
        "roll": v.p + swinging * ca.tan(v.pitch),
        "pitch": nodding,
        "yaw": swinging / ca.cos(v.pitch),
        "p": 10 * (v.f2 - v.f4) - v.q * v.r,
        "q": 10 * (v.f3 - v.f1) + v.p * v.r,
        "r": (v.f1 + v.f3 - v.f2 - v.f4) / 2,
    }


def squares(v, names, centre=0):
    return sum((v[each] - centre) ** 2 for each in names)


plant = dcv.Plant(
    "quadcopter",
    states=[
        dcv.State("x", initial=(-2, 0)),
        *(dcv.State(each, initial=(-1, 1)) for each in "yz"),
        *(dcv.State(each, initial=(-0.5, 0.5)) for each in ("vx", "vy", "vz", *"pqr")),
        *(dcv.State(each, initial=(-0.2, 0.2), bounds=(-0.6, 0.6)) for each in ANGLES),
    ],
    inputs=[dcv.Input(each, bounds=(0, 5)) for each in ROTORS],
    horizon=dcv.Horizon("infinite", steps=50, dt=0.1, unit="s"),
    ode=motion,
    running_cost=lambda v: (
        10 * squares(v, "xyz")
        + squares(v, ("vx", "vy", "vz", *ANGLES))
        + squares(v, "pqr") / 10
        + squares(v, ROTORS, GRAVITY / 4) / 2
    ),
    constraints=lambda v: {"wall": v.x <= 0.15},
)
