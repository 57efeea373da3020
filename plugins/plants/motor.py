"""Torque control of an interior permanent-magnet motor, also where its field must be weakened."""

from dcvframe import Disturbance, Expression, Horizon, Input, Plant, State, Symbols

RESISTANCE, L_D, L_Q, FLUX, POLE_PAIRS = 0.018, 0.37e-3, 1.2e-3, 0.066, 3  # in SI units
MOST_VOLTS, MOST_AMPERES = 173, 240


def motor() -> Plant:
    """Follow the wanted torque with little current, within circles of voltage and of current."""
    return Plant(
        "motor",
        states=[
            State("i_d", initial=(-120, 0), unit="A"),
            State("i_q", initial=(-80, 80), unit="A"),
        ],
        inputs=[Input(name, bounds=(-MOST_VOLTS, MOST_VOLTS), unit="V") for name in ("u_d", "u_q")],
        disturbances=[
            Disturbance("speed", values=(0, 1200), measured=True, unit="rad/s"),
            Disturbance("wanted", values=(-150, 150), measured=True, unit="N m"),
        ],
        horizon=Horizon("infinite", steps=50, dt=1e-4, unit="s"),
        ode=lambda v: {
            "i_d": (v.u_d - RESISTANCE * v.i_d + v.speed * L_Q * v.i_q) / L_D,
            "i_q": (v.u_q - RESISTANCE * v.i_q - v.speed * (L_D * v.i_d + FLUX)) / L_Q,
        },
        running_cost=lambda v: (_torque(v) - v.wanted) ** 2 + 0.002 * (v.i_d**2 + v.i_q**2),
        constraints=lambda v: {
            "voltage": (v.u_d**2 + v.u_q**2) / MOST_VOLTS**2 <= 1,
            "current": (v.i_d**2 + v.i_q**2) / MOST_AMPERES**2 <= 1,
        },
    )


def _torque(v: Symbols) -> Expression:
    return 1.5 * POLE_PAIRS * (FLUX + (L_D - L_Q) * v.i_d) * v.i_q
