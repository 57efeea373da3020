"""Two sewage basins in series nitrify with as little air as keeps the unread ammonia within 3 mg/L.

Only dissolved oxygen is read; the load, the nitrifiers' rate and the diffusers' state are unknown.
"""

import dcvframe as dcv

DILUTION = 0.25  # 1/h, in each basin
SATURATION = 9  # mg/L of oxygen


def basin(v, ammonia, oxygen, air, respiration):
    """Return the rates at which a basin removes ammonia and gains oxygen, apart from the flow."""
    nitrified = v.nitrifiers * ammonia / (1 + ammonia) * oxygen / (0.5 + oxygen)
    uptake = 4.57 * nitrified + respiration * oxygen / (0.2 + oxygen)
    return nitrified, v.diffusers * air * (SATURATION - oxygen) - uptake


def balances(v):
    removed1, gained1 = basin(v, v.ammonia1, v.oxygen1, v.air1, respiration=18)
    removed2, gained2 = basin(v, v.ammonia2, v.oxygen2, v.air2, respiration=9)
    return {
        "ammonia1": DILUTION * (v.influent - v.ammonia1) - removed1,
        "ammonia2": DILUTION * (v.ammonia1 - v.ammonia2) - removed2,
        "oxygen1": gained1 - DILUTION * v.oxygen1,
        "oxygen2": gained2 + DILUTION * (v.oxygen1 - v.oxygen2),
    }


def blower_power(v):
    return sum(air + 0.08 * air**2 for air in (v.air1, v.air2))


plant = dcv.Plant(
    "aeration",
    states=[
        dcv.State("ammonia1", initial=(9, 12), unit="mg/L"),
        dcv.State("ammonia2", initial=(1.2, 2.2), unit="mg/L"),
        dcv.State("oxygen1", initial=(1, 2.5), unit="mg/L"),
        dcv.State("oxygen2", initial=(1, 2.5), unit="mg/L"),
    ],
    # Air is given as the transfer coefficient that it makes with the nominal diffusers.
    inputs=[
        dcv.Input("air1", bounds=(1.5, 10), unit="1/h"),
        dcv.Input("air2", bounds=(1.5, 10), unit="1/h"),
    ],
    disturbances=[
        dcv.Disturbance("influent", values=(22, 28), unit="mg/L"),
        dcv.Disturbance("nitrifiers", values=dcv.Normal(5.5, 0.3), unit="mg/L/h"),
        dcv.Disturbance("diffusers", values=(0.85, 1.15)),
    ],
    measurements=[
        dcv.Measurement("oxygen1", noise=0.05, bias=dcv.Normal(0, 0.04), unit="mg/L"),
        dcv.Measurement("oxygen2", noise=0.05, bias=dcv.Normal(0, 0.04), unit="mg/L"),
    ],
    horizon=dcv.Horizon("infinite", steps=60, dt=0.25, unit="h"),
    ode=balances,
    running_cost=blower_power,
    constraints=lambda v: {"effluent": v.ammonia2 <= 3},
)
