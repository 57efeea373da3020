"""A semi-batch polymerisation with a jacket and an external cooler, which must stay at 90 ± 2 °C.

The model and its numbers are those of do-mpc's example `industrial_poly`. The heat
and the rate of the reaction are unknown, and only temperatures and the water fed are measured. If
the cooling failed, the monomer at hand must not take the batch beyond 109 °C. It makes the most
polymer in two hours or, with `least_time`, a set amount as soon as it can. With
`measured`, every state is read exactly, as in that example.
"""

import casadi as ca

import dcvframe as dcv

TEMPERATURES = ("T", "steel", "jacket", "loop", "cooler")
IN_THE_LOOP = 200  # kg


def balances(v):
    mass, converted = v.water + v.monomer + v.polymer, v.polymer / (v.monomer + v.polymer)
    inside, outside = (
        v.k * (4 + 28 * converted) * ca.exp(-1022.4 / (T + 273.15)) * v.monomer / mass * held
        for T, held in ((v.T, mass - IN_THE_LOOP), (v.loop, IN_THE_LOOP))
    )
    wall = 65 * (17280 * v.water + 3600 * v.monomer + 360 * v.polymer) / mass
    to_steel, to_jacket = wall * (v.T - v.steel), wall * (v.steel - v.jacket)
    to_loop, to_cooler = 1e5 * (v.T - v.loop), 3.6e6 * (v.loop - v.cooler)
    return {
        "water": v.feed / 3,
        "monomer": 2 * v.feed / 3 - inside - outside,
        "polymer": inside + outside,
        "T": (3 * v.feed * (25 - v.T) + v.heat * inside - to_steel - to_loop) / (5 * mass),
        "steel": (to_steel - to_jacket) / 18330,
        "jacket": 60 * (v.jacket_inlet - v.jacket) + to_jacket / 21000,
        "loop": (to_loop - to_cooler + v.heat * outside) / (5 * IN_THE_LOOP),
        "cooler": 100 * (v.cooler_inlet - v.cooler) + to_cooler / 4200,
    }


def plant(least_time=False, measured=False):
    def effort(v):
        return 1e-5 * ((v.jacket_inlet - 80) ** 2 + (v.cooler_inlet - 80) ** 2)

    thermometers = [dcv.Measurement(name, noise=0.02) for name in TEMPERATURES]
    aim = {
        "horizon": dcv.Horizon("fixed", steps=200, dt=0.01, unit="h"),
        "running_cost": lambda v: effort(v) - v.polymer / 20000,
    }
    if least_time:
        aim = {
            "horizon": dcv.Horizon("free", steps=300, dt=0.01, unit="h"),
            "running_cost": lambda v: effort(v) + 1,
            "stop": lambda v: v.polymer >= 18000,
        }
    return dcv.Plant(
        "emulsion",
        states=[
            dcv.State("water", initial=10000, bounds=(0, 20000), unit="kg"),
            dcv.State("monomer", initial=(500, 700), unit="kg"),
            dcv.State("polymer", initial=26.5, unit="kg"),
            dcv.State("T", initial=(89.5, 90.5), bounds=(88, 92), unit="°C"),
            *(dcv.State(name, initial=90, unit="°C") for name in ("steel", "jacket")),
            *(dcv.State(name, initial=35, unit="°C") for name in ("loop", "cooler")),
        ],
        inputs=[
            dcv.Input("feed", bounds=(0, 30000), unit="kg/h"),
            *(dcv.Input(f"{n}_inlet", bounds=(60, 100), unit="°C") for n in ("jacket", "cooler")),
        ],
        disturbances=[
            dcv.Disturbance("heat", values=(665, 1235)),
            dcv.Disturbance("k", values=(5, 9)),
        ],
        measurements=None if measured else [*thermometers, dcv.Measurement("water")],
        ode=balances,
        constraints=lambda v: {
            "adiabatic": v.T + v.heat * v.monomer / (5 * (v.water + v.monomer + v.polymer)) <= 109
        },
        **aim,
    )
