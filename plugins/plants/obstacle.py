"""A point that must pass a disc, above it or below."""

from dcvframe import Horizon, Input, Plant, State


def obstacle() -> Plant:
    """Both routes cost the same from p2 = 0, and their average hits the disc."""
    return Plant(
        "obstacle",
        states=[State("p1", initial=(-2.5, -1.5)), State("p2", initial=(-0.3, 0.3))],
        inputs=[Input("u1", bounds=(-1, 1)), Input("u2", bounds=(-1, 1))],
        horizon=Horizon("infinite", steps=80, dt=0.1),
        ode=lambda v: {"p1": v.u1, "p2": v.u2},
        running_cost=lambda v: (v.p1 - 2) ** 2 + v.p2**2 + 0.5 * (v.u1**2 + v.u2**2),
        constraints=lambda v: {"disc": v.p1**2 + v.p2**2 >= 0.25},
    )
