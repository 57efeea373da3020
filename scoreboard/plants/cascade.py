"""Four jacketed reactors in series. They convert more when hot, so they ride their limit."""

import casadi as ca

import dcvframe as dcv

LIMIT = 345


def balances(v):
    rate = 0.25 * ca.exp(4500 * (1 / 335 - 1 / v.T)) * v.c
    fed_c, fed_t = ca.vertcat(v.feed, v.c[:-1]), ca.vertcat(325, v.T[:-1])
    return {
        "c": (fed_c - v.c) / 2 - rate,
        "T": (fed_t - v.T) / 2 + 30 * rate + 0.8 * (v.jacket - v.T),
        "jacket": 1.5 * (v.water - v.jacket) + (v.T - v.jacket),
    }


plant = dcv.Plant(
    "cascade",
    states=[
        dcv.State("c", size=4, initial=(0.1, 0.6)),
        dcv.State("T", size=4, initial=(325, 338), unit="K"),
        dcv.State("jacket", size=4, initial=(325, 338), unit="K"),
    ],
    inputs=[dcv.Input("water", size=4, bounds=(300, 370), unit="K")],
    disturbances=[dcv.Disturbance("feed", values=(0.8, 1.2), measured=True)],
    horizon=dcv.Horizon("infinite", steps=50, dt=0.5, unit="min"),
    ode=balances,
    running_cost=lambda v: 10 * v.c[3] + 1e-4 * ca.sumsqr(v.water - 330),
    constraints=lambda v: {"hot": v.T <= LIMIT},
)
