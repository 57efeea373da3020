import numpy as np

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from support import integrator_plant, setup


def test_warm_starts_lose_no_mode():
    """There is an optimum near u = 1 and one near u = -1, and the sign of x picks the global."""
    plant = integrator_plant(
        horizon=dcv.Horizon("fixed", steps=1),
        ode=None,
        next_state=lambda v: {"x": v.x},
        running_cost=lambda v: (v.u**2 - 1) ** 2 - v.x * v.u,
    )
    scenarios = dcv.draw_scenarios(plant, 128, "sobol", 0, "test")
    found = dcv.solve_scenarios(plant, setup().ocp_solver, scenarios, Workers())
    signs = [np.sign(each.modes[0].trajectory.u[0, 0]) for each in found]
    assert signs == [np.sign(each.x0[0]) for each in scenarios]
