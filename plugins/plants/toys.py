"""Two static maps from x to y that no smooth explicit policy can represent.

Each is a plant of one step, whose state x stays put and whose cost is zero on the map.
"""

import casadi as ca

from dcvframe import Expression, Horizon, Input, Measurement, Plant, State, Symbols


def multivalued() -> Plant:
    """y = ±√(x² − 1) on 1 ≤ |x| ≤ 10."""

    def x(v: Symbols) -> Expression:
        return v.s + ca.if_else(v.s >= 0, 1, -1)  # skips the stretch that has no y

    return Plant(
        "toy_multivalued",
        states=[State("s", initial=(-9, 9))],
        measurements=[Measurement("x", value=x)],
        inputs=[Input("y", bounds=(-11, 11))],
        horizon=Horizon("fixed", steps=1),
        next_state=lambda v: {"s": v.s},
        running_cost=lambda v: ((x(v) ** 2 - v.y**2 - 1) / (2 * x(v))) ** 2,
    )


def discontinuous() -> Plant:
    """y = 3x + 10 for x ≥ 0 and 3x − 10 below, on |x| ≤ 10."""
    return Plant(
        "toy_discontinuous",
        states=[State("x", initial=(-10, 10))],
        inputs=[Input("y", bounds=(-45, 45))],
        horizon=Horizon("fixed", steps=1),
        next_state=lambda v: {"x": v.x},
        running_cost=lambda v: (v.y - 3 * v.x - ca.if_else(v.x >= 0, 10, -10)) ** 2,
    )
