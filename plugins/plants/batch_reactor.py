"""The semi-batch reactor A + B → C of Ubrich et al. (1999), as stated by Zhou et al."""

import casadi as ca

from dcvframe import Disturbance, Expression, Horizon, Input, Plant, State, Symbols

C_A0, C_B0, C_B_FEED = 2.0, 0.63, 2.0  # mol/l
V0 = 0.7  # l
TEMPERATURE = 70.0  # °C
ADIABATIC_RISE = 60000 / (900 * 4.2)  # K per mol/l: -ΔH / (rho c_p)


def batch_reactor(*, k: tuple[float, float]) -> Plant:
    """Make 0.6 mol of C in the least time, and stay safe should the cooling fail."""
    return Plant(
        "batch_reactor",
        states=[
            State("c_A", initial=C_A0, unit="mol/l"),
            State("c_B", initial=C_B0, unit="mol/l"),
            State("V", initial=V0, unit="l"),
        ],
        inputs=[Input("u", bounds=(0, 0.1), unit="l/h")],
        disturbances=[Disturbance("k", values=k, unit="l/(mol h)")],
        horizon=Horizon("free", steps=400, dt=0.1, unit="h"),
        ode=_ode,
        running_cost=lambda v: 1,
        constraints=lambda v: {
            "T_cf": TEMPERATURE + ADIABATIC_RISE * ca.fmin(v.c_A, v.c_B) <= 80,
        },
        terminal_constraints=lambda v: {"V": v.V <= 1},
        stop=lambda v: C_A0 * V0 - v.c_A * v.V >= 0.6,
    )


def _ode(v: Symbols) -> dict[str, Expression]:
    reaction, dilution = v.k * v.c_A * v.c_B, v.u / v.V
    return {
        "c_A": -reaction - dilution * v.c_A,
        "c_B": -reaction + dilution * (C_B_FEED - v.c_B),
        "V": v.u,
    }
