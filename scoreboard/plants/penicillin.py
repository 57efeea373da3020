"""A fed-batch whose product forms best at little sugar, on a singular arc. Oxygen is quick."""

import dcvframe as dcv


def balances(v):
    thinning, aerated = v.feed / (500 * v.volume), v.oxygen / (0.05 + v.oxygen)
    growth = 0.11 * aerated * v.sugar / (0.006 * v.cells + v.sugar)
    making = 0.0055 * v.sugar / (0.0001 + v.sugar + 10 * v.sugar**2)
    upkeep = 0.029 * v.sugar / (0.0001 + v.sugar)
    eaten = (growth / 0.47 + making / 1.2 + upkeep) * v.cells
    return {
        "cells": (growth - thinning) * v.cells,
        "product": making * v.cells - (0.01 + thinning) * v.product,
        "sugar": thinning * (500 - v.sugar) - eaten,
        "oxygen": 300 * (1 - v.oxygen) - 30 * aerated * eaten,
        "volume": v.feed / 500,
    }


plant = dcv.Plant(
    "penicillin",
    states=[
        dcv.State("cells", initial=(1.3, 1.7)),
        dcv.State("product", initial=0),
        dcv.State("sugar", initial=(0.1, 1)),
        dcv.State("oxygen", initial=1),
        dcv.State("volume", initial=(6.8, 7.2), bounds=(0, 10)),
    ],
    inputs=[dcv.Input("feed", bounds=(0, 50), unit="g/h")],
    horizon=dcv.Horizon("fixed", steps=44, dt=3, unit="h"),
    ode=balances,
    terminal_cost=lambda v: -v.product * v.volume,
)
