"""The van de Vusse reactor A → B → C, 2 A → D, with the parameters of Klatt and Engell."""

import casadi as ca

from dcvframe import Disturbance, Expression, Horizon, Input, Plant, State, Symbols

HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(l K)
WALL = 4032 * 0.215  # kJ/(h K)


def grade_transition() -> Plant:
    """Bring the product C_b to a measured target within twelve minutes."""
    return Plant(
        "grade_transition",
        states=[
            State("C_a", initial=(0.5, 1.1), bounds=(0.1, 2), unit="mol/l"),
            State("C_b", initial=(0.4, 0.9), bounds=(0.1, 2), unit="mol/l"),
            State("T_R", initial=(125, 137), bounds=(50, 140), unit="°C"),
            State("T_K", initial=(122, 135), bounds=(50, 140), unit="°C"),
        ],
        inputs=[
            Input("F", bounds=(5, 100), unit="1/h"),
            Input("Q", bounds=(-8500, 0), unit="kJ/h"),
        ],
        disturbances=[Disturbance("target", values=(0.5, 0.8), measured=True, unit="mol/l")],
        horizon=Horizon("fixed", steps=40, dt=0.005, unit="h"),
        ode=_ode,
        running_cost=lambda v: (
            (v.C_b - v.target) ** 2
            + (v.C_a - 0.7) ** 2
            + 0.01 * ((v.F / 100) ** 2 + (v.Q / 8500) ** 2)
        ),
    )


def _ode(v: Symbols) -> dict[str, Expression]:
    k1 = 1.287e12 * ca.exp(-9758.3 / (v.T_R + 273.15))
    k3 = 9.043e9 * ca.exp(-8560 / (v.T_R + 273.15))
    absorbed = 4.2 * k1 * v.C_a - 11 * k1 * v.C_b - 41.85 * k3 * v.C_a**2
    exchanged = WALL * (v.T_K - v.T_R)
    return {
        "C_a": v.F * (5.1 - v.C_a) - k1 * v.C_a - k3 * v.C_a**2,
        "C_b": -v.F * v.C_b + k1 * (v.C_a - v.C_b),
        "T_R": (exchanged / 10.01 - absorbed) / HEAT_CAPACITY + v.F * (130 - v.T_R),
        "T_K": (v.Q - exchanged) / 10,
    }
