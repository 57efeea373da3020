"""Badly scaled units: a grade change in the isothermal methyl methacrylate reactor, all in SI.

The rate constants are the benchmark's usual ones, which are per hour and in kmol. The input is
near 1e-6, the states lie between 1 and 1e4, and the cost is near 1e9. Ranges and cost are ours.
"""

import casadi as ca

import dcvframe as dcv

HOUR = 3600.0


def ode(v):
    growth = v.monomer * ca.sqrt(v.initiator / 1000)
    per_hour = {
        "monomer": 10 * (6000 - v.monomer) - 2.4568 * growth,
        "initiator": 80_000 * HOUR * v.feed - 10.1022 * v.initiator,
        "chains": 0.0024121 * growth + 0.112191 * v.initiator - 10 * v.chains,
        "polymer": 245.978 * growth / 1000 - 10 * v.polymer,
    }
    return {name: rate / HOUR for name, rate in per_hour.items()}


plant = dcv.Plant(
    "polymerisation",
    states=[
        dcv.State("monomer", initial=(5300, 5700), unit="mol/m3"),
        dcv.State("initiator", initial=(80, 200), unit="mol/m3"),
        dcv.State("chains", initial=(1.7, 2.3), unit="mol/m3"),
        dcv.State("polymer", initial=(44, 55), unit="kg/m3"),
    ],
    inputs=[dcv.Input("feed", bounds=(1e-6, 1.5e-5), unit="m3/s")],
    disturbances=[dcv.Disturbance("grade", values=(21_000, 30_000), measured=True, unit="g/mol")],
    horizon=dcv.Horizon("infinite", steps=50, dt=108, unit="s"),
    ode=ode,
    running_cost=lambda v: (
        (1000 * v.polymer / v.chains - v.grade) ** 2 + 1e16 * (v.feed - 4.66e-6) ** 2
    ),
)
