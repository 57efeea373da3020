"""A lithium-ion cell takes as much charge in 20 minutes as keeps its unread core below 42 °C.

Only the voltage and the can's temperature are read; the resistance and both heat paths are unknown.
"""

import casadi

import dcvframe as dcv

CAPACITY = 5 * 3600  # A s
COOLANT = 25  # °C


def overpotential(v):
    arrhenius = casadi.exp(1800 * (1 / (v.core + 273.15) - 1 / 298.15))
    return v.resistance * arrhenius * v.current + v.polarisation


def voltage(v):
    return 3.4 + 0.55 * v.charge + 0.2 * v.charge**2 + overpotential(v)


def balances(v):
    conducted = (v.core - v.can) / v.core_to_can
    return {
        "charge": v.current / CAPACITY,
        "polarisation": (0.012 * v.current - v.polarisation) / 60,
        "core": (v.current * overpotential(v) - conducted) / 65,
        "can": (conducted - (v.can - COOLANT) / v.can_to_coolant) / 15,
    }


plant = dcv.Plant(
    "fast_charge",
    states=[
        dcv.State("charge", initial=(0.05, 0.2)),
        dcv.State("polarisation", initial=0, unit="V"),
        dcv.State("core", initial=(25, 30), unit="°C"),
        dcv.State("can", initial=(25, 28), unit="°C"),
    ],
    inputs=[dcv.Input("current", bounds=(0, 12.5), unit="A")],
    disturbances=[
        dcv.Disturbance("resistance", values=(0.022, 0.034), unit="ohm"),
        dcv.Disturbance("core_to_can", values=dcv.Normal(2.5, 0.2), unit="K/W"),
        dcv.Disturbance("can_to_coolant", values=(4, 6), unit="K/W"),
    ],
    measurements=[
        dcv.Measurement("voltage", value=voltage, noise=0.003, unit="V"),
        dcv.Measurement("can", noise=0.15, bias=dcv.Normal(0, 0.2), unit="°C"),
    ],
    horizon=dcv.Horizon("fixed", steps=40, dt=30, unit="s"),
    ode=balances,
    # Energy lost as heat, where 100 kJ are worth one full charge.
    running_cost=lambda v: v.current * overpotential(v) / 1e5,
    terminal_cost=lambda v: 1 - v.charge,
    constraints=lambda v: {"core_temperature": v.core <= 42},
)
