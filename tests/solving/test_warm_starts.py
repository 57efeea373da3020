import numpy as np

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from support import integrator_plant, scenario_from, setup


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


def test_scenarios_that_turn_infeasible_late_are_told_from_the_rest():
    """x rises by at least 1/64 in each of 64 steps, so it stays under 1 only from below 0."""
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(0.1, 1))],
        horizon=dcv.Horizon("fixed", steps=64, dt=10 / 64),
        constraints=lambda v: {"top": v.x <= 1},
    )
    scenarios = [scenario_from(plant, x) for x in (-0.5, -0.9, 0.8, 0.1, -0.01)]
    found = dcv.solve_scenarios(plant, setup().ocp_solver, scenarios, Workers(), pilot=2)
    assert [each.status for each in found] == [
        dcv.SolveStatus.INFEASIBLE if each.x0[0] > 0 else dcv.SolveStatus.SOLVED
        for each in scenarios
    ]
    assert "within 16 steps" in found[2].message
