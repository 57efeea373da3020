"""A kite on a winch makes electricity by reeling out under load and reeling in depowered.

The tether is finite, so a steady state earns nothing and the best operation is a cycle. The cost
is the net electrical energy in kJ, negated, plus some wear. The crosswind flight is averaged.
"""

import casadi

import dcvframe as dcv

PULL = 0.40  # kN per (m/s)² of apparent wind along the tether, at full trim
DEPOWERED = 0.02  # the share of that pull which is left at zero trim
ALONG = 0.85  # cosine of the tether's elevation


def force(v):
    """The tether's force in kN."""
    share = DEPOWERED + (1 - DEPOWERED) * v.trim**2
    return PULL * share * (ALONG * v.wind - v.speed) ** 2


def cost(v):
    shaft = force(v) * v.speed  # kW
    losses = 0.08 * casadi.sqrt(shaft**2 + 1) + 0.01 * force(v) ** 2 + 0.02 * v.speed**2
    return losses - shaft + 0.5 * v.acceleration**2 + 20 * v.trim_rate**2


def plant():
    return dcv.Plant(
        "pumping kite",
        states=[
            dcv.State("length", initial=(210, 245), bounds=(200, 255), unit="m"),
            dcv.State("speed", initial=(-1, 2), bounds=(-7, 5), unit="m/s"),
            dcv.State("trim", initial=(0.1, 0.55), bounds=(0, 1)),
        ],
        inputs=[
            dcv.Input("acceleration", bounds=(-1.5, 1.5), unit="m/s²"),
            dcv.Input("trim_rate", bounds=(-0.2, 0.2), unit="1/s"),
        ],
        disturbances=[dcv.Disturbance("wind", values=(7, 11), measured=True, unit="m/s")],
        horizon=dcv.Horizon("infinite", steps=160, dt=1.5, unit="s"),
        ode=lambda v: {"length": v.speed, "speed": v.acceleration, "trim": v.trim_rate},
        running_cost=cost,
        constraints=lambda v: {"tether force": force(v) <= 14},
    )
