"""A semi-batch whose reagent is quickly activated, and then couples or else pairs with itself.

Too much of it at once is wasted, and too little is slow, so the feed follows a singular arc.
"""

import dcvframe as dcv


def balances(v):
    activated = 300 * (v.reagent - v.active)
    coupled, paired = v.k * v.substrate * v.active, 0.25 * v.active**2
    sources = {
        "substrate": -coupled,
        "reagent": 6 * v.feed / v.volume - activated - 0.02 * v.reagent,
        "active": activated - coupled - 2 * paired,
        "product": coupled,
        "dimer": paired,
    }
    thinning = v.feed / v.volume
    return {name: rate - thinning * v[name] for name, rate in sources.items()} | {"volume": v.feed}


plant = dcv.Plant(
    "coupling",
    states=[
        dcv.State("substrate", initial=(0.6, 0.85), unit="mol/l"),
        dcv.State("reagent", initial=(0, 0.05), unit="mol/l"),
        *(dcv.State(name, initial=0, unit="mol/l") for name in ("active", "product", "dimer")),
        dcv.State("volume", initial=1, unit="l"),
    ],
    inputs=[dcv.Input("feed", bounds=(0, 0.004), unit="l/min")],
    disturbances=[dcv.Disturbance("k", values=(0.08, 0.13), measured=True)],
    horizon=dcv.Horizon("fixed", steps=50, dt=5, unit="min"),
    ode=balances,
    terminal_cost=lambda v: v.volume * (1.5 * v.dimer + 2 * (v.reagent + v.active) - v.product),
)
