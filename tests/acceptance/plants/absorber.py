"""Two stages wash a gas with as little solvent as keeps the unread outlet within its permit.

Only the rich solvent is analysed, with a bias, and the gas flow is metered.
"""

import dcvframe as dcv


def balances(v):
    bottom = v.transfer * (v.y1 - v.slope * v.x1)
    top = v.transfer * (v.y2 - v.slope * v.x2)
    return {
        "y1": (v.gas * (v.inlet - v.y1) - bottom) / 2,
        "y2": (v.gas * (v.y1 - v.y2) - top) / 2,
        "x1": (v.solvent * (v.x2 - v.x1) + bottom) / 4,
        "x2": (top - v.solvent * v.x2) / 4,
    }


plant = dcv.Plant(
    "absorber",
    states=[
        dcv.State("y1", initial=(0.25, 0.35)),
        dcv.State("y2", initial=(0.07, 0.11)),
        dcv.State("x1", initial=(0.3, 0.4)),
        dcv.State("x2", initial=(0.05, 0.1)),
    ],
    inputs=[dcv.Input("solvent", bounds=(0.5, 6))],
    disturbances=[
        dcv.Disturbance("inlet", values=(0.85, 1.15)),
        dcv.Disturbance("transfer", values=dcv.Normal(4, 0.3)),
        dcv.Disturbance("slope", values=dcv.Normal(0.5, 0.03)),
        dcv.Disturbance("gas", values=(0.9, 1.1), measured=True),
    ],
    measurements=[
        dcv.Measurement("x1", noise=0.005, bias=dcv.Normal(0, 0.005)),
        dcv.Measurement("gas"),
    ],
    horizon=dcv.Horizon("infinite", steps=40, dt=1, unit="min"),
    ode=balances,
    running_cost=lambda v: v.solvent**2,
    constraints=lambda v: {"permit": v.y2 <= 0.15},
)
