"""An economic, negative cost: the Williams-Otto reactor, run for profit at a measured feed rate.

A + B → C, B + C → P + E and C + P → G, with the benchmark's usual rate constants and prices. The
ranges, the sampling time and the small price on leaving the usual inputs are ours.
"""

import casadi as ca

import dcvframe as dcv

HOLD_UP = 2105.2  # kg
START = {
    "A": (0.06, 0.12),
    "B": (0.33, 0.45),
    "C": (0.01, 0.025),
    "E": (0.24, 0.32),
    "G": (0.07, 0.12),
    "P": (0.09, 0.12),
}


def ode(v):
    kelvin = v.T + 273.15
    first = 1.6599e6 * ca.exp(-6666.7 / kelvin) * v.A * v.B
    second = 7.2117e8 * ca.exp(-8333.3 / kelvin) * v.B * v.C
    third = 2.6745e12 * ca.exp(-11111 / kelvin) * v.C * v.P
    gained = {
        "A": v.F_A / HOLD_UP - first,
        "B": v.F_B / HOLD_UP - first - second,
        "C": 2 * first - 2 * second - third,
        "E": 2 * second,
        "G": 1.5 * third,
        "P": second - 0.5 * third,
    }
    return {name: rate - (v.F_A + v.F_B) / HOLD_UP * v[name] for name, rate in gained.items()}


def loss(v):
    sales = (v.F_A + v.F_B) * (1143.38 * v.P + 25.92 * v.E)
    return 76.23 * v.F_A + 114.34 * v.F_B - sales + 10 * (v.F_B - 4.8) ** 2 + 0.1 * (v.T - 90) ** 2


plant = dcv.Plant(
    "williams_otto",
    states=[dcv.State(name, initial=start, unit="kg/kg") for name, start in START.items()],
    inputs=[
        dcv.Input("F_B", bounds=(3, 6), unit="kg/s"),
        dcv.Input("T", bounds=(70, 100), unit="°C"),
    ],
    disturbances=[dcv.Disturbance("F_A", values=(1.5, 2.1), measured=True, unit="kg/s")],
    horizon=dcv.Horizon("infinite", steps=60, dt=60, unit="s"),
    ode=ode,
    running_cost=loss,
)
