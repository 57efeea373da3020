"""A spacecraft turns to rest, and must pass the sun on one side or the other.

Its attitude is in modified Rodrigues parameters. A telescope has to stay 25° from the sun.
"""

import casadi as ca

import dcvframe as dcv

INERTIA, TELESCOPE, SUN = ca.DM([10, 14, 8]), ca.DM([1, 0, 0]), ca.DM([0.6428, 0.766, 0])


def rotation(v):
    attitude, spin = ca.vertcat(v.a, v.b, v.c), ca.vertcat(v.p, v.q, v.r)
    turning = (1 - ca.sumsqr(attitude)) * spin + 2 * ca.cross(attitude, spin)
    turning += 2 * attitude * ca.dot(attitude, spin)
    speeding = (ca.vertcat(v.tx, v.ty, v.tz) - ca.cross(spin, INERTIA * spin)) / INERTIA
    return dict(zip("abcpqr", ca.vertsplit(ca.vertcat(turning / 4, speeding)), strict=True))


def cosine_to_the_sun(v):
    attitude = ca.vertcat(v.a, v.b, v.c)
    size, across = ca.sumsqr(attitude), ca.cross(attitude, TELESCOPE)
    change = (8 * ca.cross(attitude, across) + 4 * (1 - size) * across) / (1 + size) ** 2
    return ca.dot(SUN, TELESCOPE + change)


def cost(v):
    torques = v.tx**2 + v.ty**2 + v.tz**2
    return 10 * (v.a**2 + v.b**2 + v.c**2) + 5 * (v.p**2 + v.q**2 + v.r**2) + torques


plant = dcv.Plant(
    "attitude",
    states=[
        *(dcv.State(name, initial=(-0.1, 0.1)) for name in "ab"),
        dcv.State("c", initial=(0.42, 0.55)),
        *(dcv.State(name, initial=(-0.02, 0.02)) for name in "pqr"),
    ],
    inputs=[dcv.Input(name, bounds=(-0.3, 0.3)) for name in ("tx", "ty", "tz")],
    horizon=dcv.Horizon("infinite", steps=50, dt=1, unit="s"),
    ode=rotation,
    running_cost=cost,
    constraints=lambda v: {"sun": cosine_to_the_sun(v) <= 0.9063},
)
