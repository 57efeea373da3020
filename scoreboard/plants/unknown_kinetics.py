"""A reactor of unknown activity and feed makes all it can, with a limit on unread reactant."""

import casadi as ca

import dcvframe as dcv


def balances(v):
    rate = v.activity * ca.exp(0.03 * (v.T - 330)) * v.A
    return {
        "A": v.flow * (v.feed - v.A) - rate,
        "B": rate - v.flow * v.B - 0.1 * v.B**2,
        "T": v.flow * (300 - v.T) + 30 * rate - 0.5 * (v.T - 320),
    }


plant = dcv.Plant(
    "unknown_kinetics",
    states=[
        dcv.State("A", initial=(0.2, 0.3)),
        dcv.State("B", initial=(0.4, 0.6)),
        dcv.State("T", initial=(315, 325), unit="K"),
    ],
    inputs=[dcv.Input("flow", bounds=(0.05, 2))],
    disturbances=[
        dcv.Disturbance("activity", values=(0.8, 1.2)),
        dcv.Disturbance("feed", values=(0.9, 1.1)),
    ],
    measurements=[dcv.Measurement("B", noise=0.003), dcv.Measurement("T", noise=0.1)],
    horizon=dcv.Horizon("infinite", steps=40, dt=0.25, unit="min"),
    ode=balances,
    running_cost=lambda v: (v.flow * v.B - 1) ** 2 + 0.2 * v.flow**2,
    constraints=lambda v: {"slip": v.A <= 0.4},
)
