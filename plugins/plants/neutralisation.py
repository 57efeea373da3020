"""A pH neutralisation tank, after Henson and Seborg: an algebraic state, and a limit on moves."""

from dcvframe import Algebraic, Disturbance, Expression, Horizon, Input, Plant, State, Symbols


def neutralisation() -> Plant:
    """A base flow q meets an acid and a buffer. Wa and Wb are the reaction invariants."""

    def charge(v: Symbols) -> Expression:
        second = 10 ** (v.pH - 10.25)
        carbonate = (1 + 2 * second) / (1 + 10 ** (6.35 - v.pH) + second)
        return v.Wa + 10 ** (v.pH - 14) - 10 ** (-v.pH) + v.Wb * carbonate

    return Plant(
        "neutralisation",
        states=[
            State("Wa", initial=(-6e-4, -2e-4), unit="mol/l"),
            State("Wb", initial=(4e-4, 7e-4), unit="mol/l"),
        ],
        algebraics=[Algebraic("pH", guess=7, bounds=(0, 14))],
        inputs=[Input("q", bounds=(10, 20), initial=15.6, rate=2, move_cost=0.01, unit="ml/s")],
        disturbances=[
            Disturbance("buffer", values=(0.3, 1), measured=True, unit="ml/s"),
            Disturbance("target", values=(6.5, 8.5), measured=True),
        ],
        horizon=Horizon("infinite", steps=40, dt=15, unit="s"),
        ode=lambda v: {
            "Wa": (16.6 * (3e-3 - v.Wa) - v.buffer * (3e-2 + v.Wa) - v.q * (3.05e-3 + v.Wa)) / 2900,
            "Wb": (-16.6 * v.Wb + v.buffer * (3e-2 - v.Wb) + v.q * (5e-5 - v.Wb)) / 2900,
        },
        residuals=lambda v: {"pH": charge(v)},
        running_cost=lambda v: (v.pH - v.target) ** 2,
    )
