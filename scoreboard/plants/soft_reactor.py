"""Klatt and Engell's reactor with costs on moves, a soft limit and two unknown parameters.

The cost is summed at the sampling instants, as users of do-mpc state it.
"""

import casadi as ca

import dcvframe as dcv


def balances(v):
    to_c = 1.287e12 * ca.exp(-9758.3 / (v.T + 273.15))
    to_b, to_d = v.activity * to_c, 9.043e9 * ca.exp(-v.barrier * 8560 / (v.T + 273.15))
    heat = -(4.2 * to_b * v.A - 11 * to_c * v.B - 41.85 * to_d * v.A**2) / (0.9342 * 3.01)
    return {
        "A": v.flow * (5.1 - v.A) - to_b * v.A - to_d * v.A**2,
        "B": -v.flow * v.B + to_b * v.A - to_c * v.B,
        "T": heat + v.flow * (130 - v.T) + 30.8 * (v.jacket - v.T),
        "jacket": (v.duty + 866.9 * (v.T - v.jacket)) / 10,
    }


plant = dcv.Plant(
    "soft_reactor",
    states=[
        dcv.State("A", initial=(0.5, 1.1), bounds=(0.1, 2)),
        dcv.State("B", initial=(0.3, 0.8), bounds=(0.1, 2)),
        dcv.State("T", initial=(125, 137)),
        dcv.State("jacket", initial=(125, 135), bounds=(50, 140)),
    ],
    inputs=[
        dcv.Input("flow", bounds=(5, 100), initial=5, move_cost=1e-5),
        dcv.Input("duty", bounds=(-8500, 0), initial=0, move_cost=2.5e-10),
    ],
    disturbances=[
        dcv.Disturbance("barrier", values=(0.95, 1.05)),
        dcv.Disturbance("activity", values=(0.9, 1.1)),
    ],
    horizon=dcv.Horizon("infinite", steps=60, dt=0.005, unit="h"),
    ode=balances,
    step_cost=lambda v: (v.B - 0.6) ** 2,
    constraints=lambda v: {"hot": dcv.Soft(v.T <= 140, weight=2e4)},
)
