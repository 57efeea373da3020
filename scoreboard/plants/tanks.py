"""One tank in several versions, each with something that engineers write without a thought."""

import casadi as ca
import numpy as np

from dcvframe import Disturbance, Horizon, Input, Plant, State

VALVE = ca.interpolant("valve", "linear", [[0, 0.5, 1, 1.5, 2, 3]], [0, 0.55, 0.8, 1, 1.1, 1.4])
LAG = np.array([[0, 1, 0], [-2, -3, 1.0]])
USUAL = {
    "states": [State("h", initial=(0.2, 2))],
    "inputs": [Input("q", bounds=(0, 2))],
    "horizon": Horizon("infinite", steps=12, dt=0.5),
    "ode": lambda v: {"h": v.q - 0.8 * v.h},
    "running_cost": lambda v: (v.h - 1) ** 2 + 0.01 * v.q**2,
}
VERSIONS = {
    "rate": {},
    "matrices": {
        "states": [State("a", initial=(0, 1)), State("b", initial=(0, 1))],
        "ode": lambda v: LAG @ ca.vertcat(v.a, v.b, v.q),
        "running_cost": lambda v: v.a**2 + v.q**2,
        "constraints": lambda v: {"box": ca.vertcat(v.a, v.b) <= 2},
    },
    "profile": {
        "horizon": Horizon("fixed", steps=5),
        "disturbances": [Disturbance("price", values=[1, 2, 3, 2, 1], varying=True, measured=True)],
        "running_cost": lambda v: (v.h - 1) ** 2 + v.price * v.q,
    },
    "kink": {"running_cost": lambda v: abs(v.h - 1) + 0.01 * v.q**2},
    "root": {
        "states": [State("h", initial=(0.2, 2), bounds=(0, 3))],
        "ode": lambda v: {"h": v.q - 0.8 * ca.sqrt(v.h)},
        "running_cost": lambda v: v.h**2 + 0.01 * v.q**2,
    },
    "table": {
        "states": [State("h", initial=(0.2, 0.9), bounds=(0, 0.9))],
        "ode": lambda v: {"h": v.q - VALVE(v.h)},
    },
}


def plant(kind):
    return Plant(f"tank with {kind}", **(USUAL | VERSIONS[kind]))
