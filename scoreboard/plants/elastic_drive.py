"""A motor turns a wandering load through an elastic shaft. Only its own speed is read, and late."""

import dcvframe as dcv

plant = dcv.Plant(
    "elastic_drive",
    states=[
        dcv.State("motor", initial=(0.4, 0.6)),
        dcv.State("twist", initial=(0.1, 0.3)),
        dcv.State("roll", initial=(0.4, 0.6)),
    ],
    inputs=[dcv.Input("torque", bounds=(-1, 2))],
    disturbances=[
        dcv.Disturbance("load", values=dcv.Drift((0, 0.6), std=0.005)),
        dcv.Disturbance("target", values=(0.8, 1.5), measured=True),
    ],
    measurements=[dcv.Measurement("motor", noise=0.005, delay=1), dcv.Measurement("target")],
    horizon=dcv.Horizon("infinite", steps=50, dt=0.05, unit="s"),
    ode=lambda v: {
        "motor": (v.torque - v.twist) / 0.2,
        "twist": 12 * (v.motor - v.roll),
        "roll": (v.twist - v.load - 0.1 * v.roll) / 0.4,
    },
    running_cost=lambda v: (
        (v.roll - v.target) ** 2 + 0.02 * (v.torque - v.load - 0.1 * v.target) ** 2
    ),
)
