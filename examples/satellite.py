"""Three inputs and six states: bringing a tumbling satellite to rest with momentum wheels.

The model, weights and initial ranges are those of the satellite example in
github.com/Tenavi/HJB_NN. The sampling time and the bounds on the torques are ours.
"""

import math

import casadi as ca

import dcvframe as dcv

ANGLES, RATES, TORQUES = ("roll", "pitch", "yaw"), ("w1", "w2", "w3"), ("m1", "m2", "m3")
INERTIA = ca.DM([2, 3, 4])
WHEELS = ca.DM([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]])


def column(v, names):
    return ca.vertcat(*(v[name] for name in names))


def turned(vector, axis, angle):
    """The vector's coordinates in a frame that is turned about one of the axes."""
    unit = ca.DM.eye(3)[:, axis]
    along = unit * vector[axis]
    return along + ca.cos(angle) * (vector - along) - ca.sin(angle) * ca.cross(unit, vector)


def ode(v):
    momentum = turned(turned(turned(ca.SX.ones(3), 2, v.yaw), 1, v.pitch), 0, v.roll)
    spin = (ca.cross(momentum, column(v, RATES)) + WHEELS @ column(v, TORQUES)) / INERTIA
    sideways = v.w2 * ca.sin(v.roll) + v.w3 * ca.cos(v.roll)
    return {
        "roll": v.w1 + sideways * ca.tan(v.pitch),
        "pitch": v.w2 * ca.cos(v.roll) - v.w3 * ca.sin(v.roll),
        "yaw": sideways / ca.cos(v.pitch),
        **dict(zip(RATES, ca.vertsplit(spin), strict=True)),
    }


def squares(v, names):
    return ca.sumsqr(column(v, names)) / 2


plant = dcv.Plant(
    "satellite",
    states=[dcv.State(name, initial=(-math.pi / 3, math.pi / 3), unit="rad") for name in ANGLES]
    + [dcv.State(name, initial=(-math.pi / 4, math.pi / 4), unit="rad/s") for name in RATES],
    inputs=[dcv.Input(name, bounds=(-3, 3), unit="N m") for name in TORQUES],
    horizon=dcv.Horizon("fixed", steps=50, dt=0.4, unit="s"),
    ode=ode,
    running_cost=lambda v: squares(v, ANGLES) + 10 * squares(v, RATES) + squares(v, TORQUES) / 2,
    terminal_cost=lambda v: squares(v, ANGLES + RATES),
)
