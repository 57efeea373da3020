"""Park and Ramirez's fed-batch reactor for a secreted protein, whose optimum has singular arcs."""

import casadi as ca

import dcvframe as dcv


def balances(v):
    sugar, thinning = v.glucose, v.feed / v.volume
    growth = 21.87 * sugar / (sugar**2 + 62.9 * sugar + 25)
    made = v.cells * sugar / (sugar + 0.1) / ca.exp(5 * sugar)
    let_out = (v.protein - v.secreted) * 4.75 * growth / (growth + 0.12)
    sources = {
        "secreted": let_out,
        "protein": made,
        "cells": growth * v.cells,
        "glucose": 20 * thinning - 7.3 * growth * v.cells,
    }
    return {name: rate - thinning * v[name] for name, rate in sources.items()} | {"volume": v.feed}


plant = dcv.Plant(
    "fed batch",
    states=[
        *(dcv.State(name, initial=0) for name in ("secreted", "protein")),
        dcv.State("cells", initial=(0.9, 1.1)),
        dcv.State("glucose", initial=(4.5, 5.5), bounds=(0, 30)),
        dcv.State("volume", initial=1),
    ],
    inputs=[dcv.Input("feed", bounds=(0, 2))],
    horizon=dcv.Horizon("fixed", steps=60, dt=0.25, unit="h"),
    ode=balances,
    terminal_cost=lambda v: -v.volume * v.secreted,
)
