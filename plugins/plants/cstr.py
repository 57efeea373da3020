"""The benchmark stirred-tank reactor of Mayne et al. (2011), as stated by Zhou et al."""

import casadi as ca

from dcvframe import Expression, Horizon, Input, Plant, State, Symbols

X1_RANGE, X2_RANGE = (0.0632, 0.4632), (0.4519, 0.8519)
X1_STEADY, X2_STEADY, U_STEADY = 0.26319376, 0.65188366, 0.75834002


def cstr(*, tau: float, k: float, beta: float, x_f: float, x_c: float, alpha: float) -> Plant:
    """Scaled concentration x1 and temperature x2, steered by the coolant flow u."""

    def ode(v: Symbols) -> dict[str, Expression]:
        reaction = k * v.x1 * ca.exp(-beta / v.x2)
        return {
            "x1": (1 - v.x1) / tau - reaction,
            "x2": (x_f - v.x2) / tau + reaction - alpha * v.u * (v.x2 - x_c),
        }

    return Plant(
        "cstr",
        states=[
            State("x1", initial=X1_RANGE, bounds=X1_RANGE),
            State("x2", initial=X2_RANGE, bounds=X2_RANGE),
        ],
        inputs=[Input("u", bounds=(0, 2))],
        horizon=Horizon("infinite", steps=140, dt=1.0),
        ode=ode,
        running_cost=lambda v: (
            (v.x1 - X1_STEADY) ** 2 + (v.x2 - X2_STEADY) ** 2 + 1e-4 * (v.u - U_STEADY) ** 2
        ),
    )
