"""Luus's open-loop unstable stirred-tank reactor, as stated by Zhou et al."""

import casadi as ca

from dcvframe import Expression, Horizon, Input, Plant, State, Symbols


def luus(*, x1_initial: tuple[float, float], x2_initial: tuple[float, float]) -> Plant:
    """Deviations of temperature x1 and concentration x2 from the steady state; u cools."""
    return Plant(
        "luus",
        states=[State("x1", initial=x1_initial), State("x2", initial=x2_initial)],
        inputs=[Input("u", bounds=(-1, 5))],
        horizon=Horizon("infinite", steps=150, dt=0.05),
        ode=_ode,
        running_cost=lambda v: v.x1**2 + v.x2**2 + 0.1 * v.u**2,
    )


def _ode(v: Symbols) -> dict[str, Expression]:
    reaction = (v.x2 + 0.5) * ca.exp(25 * v.x1 / (v.x1 + 2))
    return {"x1": -(2 + v.u) * (v.x1 + 0.25) + reaction, "x2": 0.5 - v.x2 - reaction}
