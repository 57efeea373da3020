"""Newell and Lee's forced-circulation evaporator, with the costs of Govatsmark and Skogestad."""

from typing import NamedTuple

from dcvframe import (
    Disturbance,
    Drift,
    Expression,
    Horizon,
    Input,
    Measurement,
    Parameter,
    Plant,
    State,
    Symbols,
)

CIRCULATION, LATENT_HEAT = 50.0, 38.5  # kg/min, and kW min/kg


class _Flows(NamedTuple):
    """In kg/min."""

    steam: Expression
    vapour: Expression
    condensate: Expression


def evaporator(
    *, heater: float | tuple[float, float], condenser: float | tuple[float, float]
) -> Plant:
    """Concentrate the feed to 35 % at the least cost. A laboratory reports that ten minutes late.

    `heater` and `condenser` are their coefficients of heat transfer, which fouling lowers. One that
    is a range is an unknown constant, which can be fitted.
    """
    given = {"heater": heater, "condenser": condenser}
    unknown = {name: each for name, each in given.items() if isinstance(each, tuple)}

    def flows(v: Symbols) -> _Flows:
        heater, condenser = (v[name] if name in unknown else given[name] for name in given)
        heat = heater * (v.F1 + CIRCULATION) * (0.1538 * v.P100 + 90.0 - _boiling(v))
        cooling = condenser * (0.507 * v.P2 + 55.0 - v.T200) / (1 + condenser / (0.14 * v.F200))
        vapour = (heat - v.F1 * 0.07 * (_boiling(v) - v.T1)) / LATENT_HEAT
        return _Flows(heat / 36.6, vapour, cooling / LATENT_HEAT)

    def dollars_an_hour(v: Symbols) -> Expression:
        money = 600 * flows(v).steam + 0.6 * v.F200 + 1.009 * (v.F2 + CIRCULATION)
        return money + 500 * (v.L2 - 1) ** 2

    return Plant(
        "evaporator",
        states=[
            State("L2", initial=(0.9, 1.1), bounds=(0.5, 1.5), unit="m"),
            State("X2", initial=(36, 39), unit="%"),
            State("P2", initial=(48, 62), unit="kPa"),
        ],
        inputs=[
            Input("F2", bounds=(0, 4), unit="kg/min"),
            Input("P100", bounds=(100, 400), unit="kPa", manual=True),
            Input("F200", bounds=(50, 400), unit="kg/min"),
        ],
        disturbances=[
            Disturbance("F1", values=Drift((9, 11), 0.03), unit="kg/min"),
            Disturbance("X1", values=Drift((4.5, 5.5), 0.015), unit="%"),
            Disturbance("T1", values=(35, 45), unit="°C"),
            Disturbance("T200", values=(22, 28), unit="°C"),
            *(Disturbance(name, values=each) for name, each in unknown.items()),
        ],
        parameters=[Parameter("purity", 35, within=(33, 38), unit="%")],
        measurements=[
            Measurement("L2", noise=0.005, unit="m"),
            Measurement("P2", noise=0.1, unit="kPa"),
            Measurement("T2", value=_boiling, noise=0.2, unit="°C"),
            Measurement("X2", noise=0.1, every=5, delay=5, unit="%"),
        ],
        horizon=Horizon("infinite", steps=50, dt=2, unit="min"),
        ode=lambda v: {
            "L2": (v.F1 - flows(v).vapour - v.F2) / 20,
            "X2": (v.F1 * v.X1 - v.F2 * v.X2) / 20,
            "P2": (flows(v).vapour - flows(v).condensate) / 4,
        },
        running_cost=lambda v: dollars_an_hour(v) / 60,
        constraints=lambda v: {
            "purity": v.X2 >= v.purity,
            "P2 low": v.P2 >= 40,
            "P2 high": v.P2 <= 80,
        },
    )


def _boiling(v: Symbols) -> Expression:
    return 0.5616 * v.P2 + 0.3126 * v.X2 + 48.43
