"""A plant with all that a policy meets in service."""

import dcvframe as dcv


def blender():
    """Two valves fill a tank that leaks, up to a limit that can be set."""
    return dcv.Plant(
        "blender",
        states=[dcv.State("level", initial=(0.5, 1.5), unit="m")],
        inputs=[dcv.Input("a", bounds=(0, 2), manual=True), dcv.Input("b", bounds=(0, 2))],
        parameters=[dcv.Parameter("top", 1.6, within=(1.2, 1.9), unit="m")],
        measurements=[dcv.Measurement("level", noise=0.005)],
        horizon=dcv.Horizon("infinite", steps=20),
        next_state=lambda v: {"level": 0.5 * v.level + 0.5 * (v.a + v.b)},
        running_cost=lambda v: (v.level - 1) ** 2 + 0.1 * (v.a**2 + v.b**2),
        constraints=lambda v: {"full": dcv.Hard(v.level <= v.top, priority=2)},
    )
