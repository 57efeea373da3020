"""A house with a heat pump: a price forecast, and a soft comfort band."""

from typing import Annotated

from pydantic import NonNegativeInt

from dcvframe import Disturbance, Drift, Horizon, Input, Plant, Soft, State, Steps


def heat_pump(
    *, preview: Annotated[NonNegativeInt, "The hours for which the price is known ahead"]
) -> Plant:
    """The air and the building's mass store heat for the hours in which power costs more."""
    return Plant(
        "heat_pump",
        states=[State(name, initial=(20, 23), unit="°C") for name in ("air", "mass")],
        inputs=[Input("P", bounds=(0, 3), unit="kW")],
        disturbances=[
            Disturbance("outside", values=Drift((-5, 10), std=0.5), measured=True, unit="°C"),
            Disturbance("price", values=Steps((0.1, 0.4), (2, 8)), measured=True, preview=preview),
        ],
        horizon=Horizon("infinite", steps=72, dt=1.0, unit="h"),
        ode=lambda v: {
            "air": 3 * v.P + (v.mass - v.air) + 0.2 * (v.outside - v.air),
            "mass": (v.air - v.mass) / 10,
        },
        running_cost=lambda v: v.price * v.P,
        constraints=lambda v: {
            "too cold": Soft(v.air >= 20, weight=1),
            "too warm": Soft(v.air <= 23, weight=1),
        },
    )
