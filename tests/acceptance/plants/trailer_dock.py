"""Yard logistics: a terminal tractor reverses a 13.6 m semi-trailer to a loading dock and parks.

Kinematics with no slip, and the fifth wheel over the tractor's rear axle. (x, y) is the middle of
the trailer's rear edge; x = 0 is the parked position, 0.3 m from the wall. The rig starts about
at rest on the apron, facing away from the dock. It may pull forward, must not jack-knife, and
must stop square in the bay in little time. The dimensions are typical of Europe.
"""

import casadi as ca

import dcvframe as dcv

WHEELBASE = 3.3  # m, tractor
KINGPIN_TO_AXLE, OVERHANG, HALF_WIDTH = 7.7, 4.3, 1.275  # m, trailer


def ode(v):
    axle_speed = v.speed * ca.cos(v.hitch)
    yaw_rate = v.speed * ca.sin(v.hitch) / KINGPIN_TO_AXLE
    return {
        "x": axle_speed * ca.cos(v.heading) + OVERHANG * yaw_rate * ca.sin(v.heading),
        "y": axle_speed * ca.sin(v.heading) - OVERHANG * yaw_rate * ca.cos(v.heading),
        "heading": yaw_rate,
        "hitch": v.speed * ca.tan(v.steer) / WHEELBASE - yaw_rate,
        "steer": v.steer_rate,
        "speed": v.acceleration,
    }


plant = dcv.Plant(
    "trailer at the dock",
    states=[
        dcv.State("x", initial=(16, 26), unit="m"),
        dcv.State("y", initial=(-4, 4), unit="m"),
        dcv.State("heading", initial=(-0.25, 0.25), unit="rad"),
        dcv.State("hitch", initial=(-0.15, 0.15), bounds=(-0.9, 0.9), unit="rad"),
        dcv.State("steer", initial=(-0.1, 0.1), bounds=(-0.65, 0.65), unit="rad"),
        dcv.State("speed", initial=(-0.2, 0.2), bounds=(-1.4, 2.0), unit="m/s"),
    ],
    inputs=[
        dcv.Input("acceleration", bounds=(-0.6, 0.6), unit="m/s2"),
        dcv.Input("steer_rate", bounds=(-0.35, 0.35), unit="rad/s"),
    ],
    horizon=dcv.Horizon("free", steps=120, dt=0.5, unit="s"),
    ode=ode,
    running_cost=lambda v: 1 + v.acceleration**2 + 4 * v.steer_rate**2,
    constraints=lambda v: {
        "left corner off the wall": v.x - HALF_WIDTH * ca.sin(v.heading) >= -0.3,
        "right corner off the wall": v.x + HALF_WIDTH * ca.sin(v.heading) >= -0.3,
        "apron": v.x <= 38,
    },
    terminal_constraints=lambda v: {
        "at the buffers": dcv.Hard(v.x == 0, tolerance=0.10),
        "centred": dcv.Hard(v.y == 0, tolerance=0.10),
        "square": dcv.Hard(v.heading == 0, tolerance=0.02),
        "tractor in line": dcv.Hard(v.hitch == 0, tolerance=0.08),
        "stopped": dcv.Hard(v.speed == 0, tolerance=0.10),
    },
)
