"""A lettuce greenhouse earns the most in one spring day by heating, venting and dosing CO2.

Venting dries and cools the air but loses CO2 and heat. The sun and the outside temperature follow
made-up daily courses, and the sun is forecast for two hours. Costs are in cents per m² of floor.
"""

import casadi
import numpy as np

import dcvframe as dcv

STEPS, DT = 96, 0.25  # h
HEIGHT = 4.1  # m
CROP_PRICE, HEAT_PRICE, CO2_PRICE = 2.0, 0.004, 0.02  # cents per g dry, per Wh and per g


def weather(days=200):
    """Each day's sun in W/m² and outside temperature in °C, from midnight on."""
    random = np.random.default_rng(7)
    hours = (np.arange(STEPS) + 0.5) * DT
    clear = 600 * np.maximum(np.sin(np.pi * (hours - 6) / 12), 0)
    clouds = random.uniform(0.3, 0.9, (days, 1)) + random.normal(0, 0.03, (days, STEPS)).cumsum(1)
    swing = random.uniform(2, 5, (days, 1)) * np.sin(np.pi * (hours - 9) / 12)
    return clear * np.clip(clouds, 0.15, 1), random.uniform(4, 11, (days, 1)) + swing


def saturation(temperature):
    """The water that air can hold, in g/m³."""
    return 1323 * casadi.exp(17.27 * temperature / (temperature + 237.3)) / (temperature + 273)


def exchange(v):
    """The CO2 that the crop takes up and gives off, in g/(m² h)."""
    light = 0.0128 * v.sun
    carbon = 3600 * 2.2e-3 * casadi.exp(-(((v.air - 22) / 14) ** 2)) * (v.co2 - 0.05)
    return 0.9 * light * carbon / (light + carbon), 0.08 * 2 ** ((v.air - 25) / 10)


def ode(v):
    uptake, respired = exchange(v)
    renewed = 3.6 * (v.vent + 0.3)  # m³/(m² h), with the leaks
    transpired = (4 + 0.04 * v.sun) * (saturation(v.air) - v.vapour)  # g/(m² h)
    lost = (6.1 + 0.335 * renewed) * (v.air - v.outside)  # W/m²
    stored = 5 * (v.air - v.soil)
    damp = v.vapour - 0.8 * saturation(v.outside)
    return {
        "air": (v.heating + 0.55 * v.sun - lost - stored - 0.68 * transpired) / 8.3,
        "soil": (stored - 0.7 * (v.soil - 12)) / 60,
        "co2": (v.dosing - uptake + respired - renewed * (v.co2 - 0.76)) / HEIGHT,
        "vapour": (transpired - renewed * damp) / HEIGHT,
    }


def cost(v):
    uptake, respired = exchange(v)
    growth = 0.54 * (uptake - respired)  # g/(m² h) of dry matter
    return HEAT_PRICE * v.heating + CO2_PRICE * v.dosing - CROP_PRICE * growth


def plant():
    sun, outside = weather()
    return dcv.Plant(
        "greenhouse",
        states=[
            dcv.State("air", initial=(13, 17), bounds=(10, 28), unit="°C"),
            dcv.State("soil", initial=(13, 17), unit="°C"),
            dcv.State("co2", initial=(0.8, 1.3), bounds=(0.3, 2.4), unit="g/m³"),
            dcv.State("vapour", initial=(7, 9.5), unit="g/m³"),
        ],
        inputs=[
            dcv.Input("heating", bounds=(0, 150), move_cost=1e-5, unit="W/m²"),
            dcv.Input("vent", bounds=(0, 20), move_cost=2e-3, unit="l/(m² s)"),
            dcv.Input("dosing", bounds=(0, 15), unit="g/(m² h)"),
        ],
        disturbances=[
            dcv.Disturbance("sun", values=dcv.Profiles(sun), measured=True, preview=8, unit="W/m²"),
            dcv.Disturbance("outside", values=dcv.Profiles(outside), measured=True, unit="°C"),
        ],
        horizon=dcv.Horizon("fixed", steps=STEPS, dt=DT, unit="h"),
        ode=ode,
        running_cost=cost,
        constraints=lambda v: {"mould": dcv.Soft(v.vapour / saturation(v.air) <= 0.88, weight=20)},
        terminal_constraints=lambda v: {"ready for the next day": v.air >= 13},
    )
