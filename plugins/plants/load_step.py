"""A temperature loop with one noisy sensor and an unknown load."""

from dcvframe import Disturbance, Horizon, Input, Measurement, Plant, State


def load_step(*, steam_gain: float) -> Plant:
    """Steam heats a jacket, the jacket a wall, and the wall a liquid that the load cools."""
    return Plant(
        "load_step",
        states=[State(name, initial=(40, 50), unit="°C") for name in ("jacket", "wall", "liquid")],
        inputs=[Input("steam", bounds=(0, 100))],
        disturbances=[
            Disturbance("load", values=(5, 25), unit="K"),
            Disturbance("target", values=(50, 60), measured=True, unit="°C"),
        ],
        measurements=[Measurement("liquid", noise=0.1), Measurement("target")],
        horizon=Horizon("infinite", steps=80, dt=1.0, unit="min"),
        ode=lambda v: {
            "jacket": (20 + steam_gain * v.steam - v.jacket) / 3,
            "wall": (v.jacket - v.wall) / 4,
            "liquid": (v.wall - v.load - v.liquid) / 8,
        },
        running_cost=lambda v: (
            (v.liquid - v.target) ** 2 + 0.005 * (v.steam - (v.target + v.load - 20)) ** 2
        ),
    )
