"""A geared arm turns about a vertical axis to swing up the rod at its tip and balance it.

The rod's angle is zero when upright. The drive is too weak for a single swing, and a cable keeps
the arm within two radians of the middle.
"""

import math

import casadi

import dcvframe as dcv

MASS, ROD, ARM = 0.127, 0.337, 0.216  # kg, m, m
ARM_INERTIA = 0.004 + MASS * ARM**2  # kg m², with the rod's mass at the tip
ROD_INERTIA = MASS * ROD**2 / 3  # kg m², about its pivot
COUPLING = MASS * ARM * ROD / 2  # kg m²
WEIGHT = MASS * 9.81 * ROD / 2  # N m


def ode(v):
    sin, cos = casadi.sin(v.rod), casadi.cos(v.rod)
    inertia, coupled = ARM_INERTIA + ROD_INERTIA * sin**2, COUPLING * cos
    on_arm = (
        v.torque
        - 0.005 * v.arm_speed
        - 2 * ROD_INERTIA * sin * cos * v.arm_speed * v.rod_speed
        + COUPLING * sin * v.rod_speed**2
    )
    on_rod = WEIGHT * sin + ROD_INERTIA * sin * cos * v.arm_speed**2 - 0.0005 * v.rod_speed
    determinant = inertia * ROD_INERTIA - coupled**2
    return {
        "arm": v.arm_speed,
        "rod": v.rod_speed,
        "arm_speed": (ROD_INERTIA * on_arm - coupled * on_rod) / determinant,
        "rod_speed": (inertia * on_rod - coupled * on_arm) / determinant,
    }


def cost(v):
    speeds = 0.02 * v.arm_speed**2 + 0.01 * v.rod_speed**2
    return 5 * (1 - casadi.cos(v.rod)) + v.arm**2 + speeds + 10 * v.torque**2


def plant():
    return dcv.Plant(
        "Furuta swing-up",
        states=[
            dcv.State("arm", initial=(-0.5, 0.5), bounds=(-2, 2), unit="rad"),
            dcv.State("rod", initial=(math.pi - 0.6, math.pi + 0.6), unit="rad"),
            dcv.State("arm_speed", initial=(-1, 1), unit="rad/s"),
            dcv.State("rod_speed", initial=(-2, 2), unit="rad/s"),
        ],
        inputs=[dcv.Input("torque", bounds=(-0.15, 0.15), unit="N m")],
        horizon=dcv.Horizon("infinite", steps=150, dt=0.03, unit="s"),
        ode=ode,
        running_cost=cost,
    )
