"""A slow boat among eddies makes for the centre of one. It can leave its own on several sides."""

import casadi as ca

import dcvframe as dcv

plant = dcv.Plant(
    "gyres",
    states=[dcv.State("x", initial=(0, 2)), dcv.State("y", initial=(0, 2))],
    inputs=[dcv.Input("east", bounds=(-0.3, 0.3)), dcv.Input("north", bounds=(-0.3, 0.3))],
    horizon=dcv.Horizon("infinite", steps=50, dt=0.15),
    ode=lambda v: {
        "x": v.east - ca.sin(ca.pi * v.x) * ca.cos(ca.pi * v.y),
        "y": v.north + ca.cos(ca.pi * v.x) * ca.sin(ca.pi * v.y),
    },
    running_cost=lambda v: (v.x - 0.5) ** 2 + (v.y - 0.5) ** 2 + 0.2 * (v.east**2 + v.north**2),
)
