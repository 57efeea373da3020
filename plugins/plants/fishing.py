"""Lotka and Volterra's predators and prey, with a fleet that either fishes or does not."""

from typing import Annotated

from pydantic import PositiveInt

from dcvframe import Horizon, Input, Plant, State


def fishing(*, dwell: Annotated[PositiveInt, "The fewest steps between switches"]) -> Plant:
    """Both populations are to be brought to their steady state."""
    return Plant(
        "fishing",
        states=[State("prey", initial=(0.4, 0.7)), State("predator", initial=(0.5, 0.9))],
        inputs=[Input("w", values=[0, 1], dwell=dwell)],
        horizon=Horizon("fixed", steps=60, dt=0.2),
        ode=lambda v: {
            "prey": v.prey * (1 - v.predator - 0.4 * v.w),
            "predator": v.predator * (v.prey - 1 - 0.2 * v.w),
        },
        running_cost=lambda v: (v.prey - 1) ** 2 + (v.predator - 1) ** 2,
    )
