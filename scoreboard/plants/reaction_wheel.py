"""A pendulum that is swung up by a wheel, whose speed is limited and whose motor lags."""

import casadi as ca

import dcvframe as dcv

plant = dcv.Plant(
    "reaction_wheel",
    states=[
        dcv.State("angle", initial=(-ca.pi, ca.pi)),
        dcv.State("speed", initial=(-1, 1)),
        dcv.State("wheel", initial=(-4, 4), bounds=(-12, 12)),
        dcv.State("current", initial=(-0.2, 0.2)),
    ],
    inputs=[dcv.Input("voltage", bounds=(-1, 1))],
    horizon=dcv.Horizon("infinite", steps=60, dt=0.1, unit="s"),
    ode=lambda v: {
        "angle": v.speed,
        "speed": 12 * ca.sin(v.angle) - 0.05 * v.speed + 6 * v.current,
        "wheel": -20 * v.current - 0.5 * v.wheel,
        "current": (v.voltage - v.current) / 0.08,
    },
    running_cost=lambda v: (
        2 * (1 - ca.cos(v.angle)) + 0.1 * v.speed**2 + 0.002 * v.wheel**2 + 0.05 * v.voltage**2
    ),
)
