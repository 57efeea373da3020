"""Van der Pol's oscillator, with a limit on its speed that has to be braked for early."""

import dcvframe as dcv

plant = dcv.Plant(
    "van_der_pol",
    states=[
        dcv.State("speed", initial=(-0.2, 0.5), bounds=(-0.25, 10)),
        dcv.State("position", initial=(0.3, 1.1)),
    ],
    inputs=[dcv.Input("force", bounds=(-1, 1))],
    horizon=dcv.Horizon("infinite", steps=60, dt=0.25),
    ode=lambda v: {
        "speed": v.force - v.position + v.speed * (1 - v.position**2),
        "position": v.speed,
    },
    running_cost=lambda v: v.position**2 + v.speed**2 + v.force**2,
)
