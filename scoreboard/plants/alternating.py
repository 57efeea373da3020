"""A state that changes its sign each step, so the worst disturbance does too. It is read late."""

import dcvframe as dcv

plant = dcv.Plant(
    "alternating",
    states=[dcv.State("level", initial=(0, 0.5), bounds=(-10, 1))],
    inputs=[dcv.Input("push", bounds=(-3, 3))],
    disturbances=[dcv.Disturbance("gust", values=(-0.1, 0.1), varying=True)],
    measurements=[dcv.Measurement("level", delay=1)],
    horizon=dcv.Horizon("infinite", steps=30),
    next_state=lambda v: {"level": v.push + v.gust - 0.8 * v.level},
    running_cost=lambda v: (2 - v.level) ** 2 + v.push**2 / 100,
)
