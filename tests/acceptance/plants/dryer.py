"""A dryer burns as little fuel as it can. The laboratory reports the product's moisture rarely."""

import dcvframe as dcv


def balances(v):
    drying = v.ease * v.moisture * (v.gas - 40) / 400
    return {
        "moisture": (v.wetness - v.moisture) / 10 - drying,
        "gas": (v.ambient + 160 * v.efficiency * v.fuel - v.gas - 2500 * drying) / 3,
    }


plant = dcv.Plant(
    "dryer",
    states=[
        dcv.State("moisture", initial=(0.06, 0.09), unit="kg/kg"),
        dcv.State("gas", initial=(110, 130), unit="°C"),
    ],
    inputs=[dcv.Input("fuel", bounds=(0.3, 2))],
    disturbances=[
        dcv.Disturbance("wetness", values=dcv.Drift((0.25, 0.35), 0.0005), unit="kg/kg"),
        dcv.Disturbance("ease", values=(0.8, 1.2)),
        dcv.Disturbance("efficiency", values=dcv.Normal(1, 0.03)),
        dcv.Disturbance("ambient", values=(5, 30), unit="°C"),
    ],
    measurements=[
        dcv.Measurement("gas", noise=0.3, unit="°C"),
        dcv.Measurement("moisture", noise=0.003, every=15, delay=5, unit="kg/kg"),
    ],
    horizon=dcv.Horizon("infinite", steps=45, dt=2, unit="min"),
    ode=balances,
    running_cost=lambda v: v.fuel**2,
    constraints=lambda v: {"dry enough": v.moisture <= 0.12},
)
