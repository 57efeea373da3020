"""Skogestad's distillation column A, with compositions only: 41 states, and stiff."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from dcvframe import (
    Array,
    DCVError,
    Disturbance,
    Expression,
    Horizon,
    Input,
    Measurement,
    Plant,
    State,
    Symbols,
)

STAGES, FEED = 41, 20  # the reboiler is stage 0, and the condenser the last
HOLDUP, VOLATILITY = 0.5, 1.5
SPAN = 13.5  # K, between the boiling points
NOMINAL = {"L": 2.70629, "V": 3.20629, "F": 1.0, "z": 0.5}


def column(*, temperatures: Sequence[int] | None = None) -> Plant:
    """The reflux L and the boil-up V hold both products at 99 % purity.

    With `temperatures`, only those stages are read, counted from 1, and the feed is unknown.
    """
    if temperatures and not all(1 <= each <= STAGES for each in temperatures):
        raise DCVError(f"The column has the stages 1 to {STAGES}, and not all of {temperatures}.")
    steady = _steady_state()
    reach = 0.1 * steady * (1 - steady)

    def cost(v: Symbols) -> Expression:
        impurity = (v.x[-1] - 0.99) ** 2 + (v.x[0] - 0.01) ** 2
        return 1e4 * impurity + 0.1 * ((v.L - 2.706) ** 2 + (v.V - 3.206) ** 2)

    return Plant(
        "column",
        states=[State("x", size=STAGES, initial=(steady - reach, steady + reach))],  # type: ignore[arg-type]
        inputs=[
            Input("L", bounds=(2, 3.5), unit="kmol/min"),
            Input("V", bounds=(2.5, 4), unit="kmol/min"),
        ],
        disturbances=[
            Disturbance("F", values=(0.8, 1.2), measured=not temperatures, unit="kmol/min"),
            Disturbance("z", values=(0.4, 0.6), measured=not temperatures),
        ],
        measurements=list(map(_thermometer, temperatures)) if temperatures else None,
        horizon=Horizon("infinite", steps=50, dt=4, unit="min"),
        ode=lambda v: {"x": _rates(v.x, v.L, v.V, v.F, v.z)},
        running_cost=cost,
    )


def _thermometer(stage: int) -> Measurement:
    """Above the light component's boiling point, and linear in the composition."""
    return Measurement(
        f"T{stage}", value=lambda v: SPAN * (1 - v.x[stage - 1]), noise=0.05, unit="K"
    )


def _rates(x: Expression, *flows: Expression) -> Expression:
    reflux, boil_up, feed, fraction = flows
    vapour = boil_up * VOLATILITY * x[:-1] / (1 + (VOLATILITY - 1) * x[:-1])
    liquid = (reflux + feed * ca.DM(np.arange(1, STAGES) <= FEED)) * x[1:]
    # The light component's net flow upwards: out of the bottom, between stages, and out of the top.
    upwards = ca.vertcat(
        (boil_up - reflux - feed) * x[0], vapour - liquid, (boil_up - reflux) * x[-1]
    )
    return (upwards[:-1] - upwards[1:] + feed * fraction * ca.DM.eye(STAGES)[:, FEED]) / HOLDUP


def _steady_state() -> Array:
    x = ca.SX.sym("x", STAGES)
    settle = ca.integrator(
        "settle", "cvodes", {"x": x, "ode": _rates(x, *NOMINAL.values())}, 0, 2e4
    )
    return np.asarray(settle(x0=0.5)["xf"]).ravel().round(6)
