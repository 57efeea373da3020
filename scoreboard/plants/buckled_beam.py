"""A buckled beam is snapped to its other side in least time, by a force too weak to push it."""

import dcvframe as dcv

plant = dcv.Plant(
    "buckled_beam",
    states=[dcv.State("x", initial=(-1.3, -0.7)), dcv.State("speed", initial=(-0.3, 0.3))],
    inputs=[dcv.Input("force", bounds=(-0.2, 0.2))],
    horizon=dcv.Horizon("free", steps=70, dt=0.25),
    ode=lambda v: {"x": v.speed, "speed": v.x - v.x**3 - 0.1 * v.speed + v.force},
    running_cost=lambda v: 1,
    stop=lambda v: v.x >= 0.8,
)
