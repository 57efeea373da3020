from dcvframe import Horizon, Input, Plant, State


def room(*, outside: float) -> Plant:
    """Keep a room near 21 °C without wasting heat."""
    return Plant(
        "room",
        states=[State("T", initial=(16, 24), unit="°C")],
        inputs=[Input("heat", bounds=(0, 10), unit="kW")],
        horizon=Horizon("infinite", steps=20, unit="h"),
        next_state=lambda v: {"T": v.T + 0.5 * v.heat - 0.2 * (v.T - outside)},
        running_cost=lambda v: (v.T - 21) ** 2 + 0.3 * v.heat**2,
    )
