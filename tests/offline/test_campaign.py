import numpy as np

import dcvframe as dcv
from dcvframe.offline.neighbours import neighbours_guesses
from dcvframe.parallel import Workers
from support import integrator_plant, linear_quadratic, riccati, setup


def test_neighbours_give_the_exact_optimum_of_a_linear_quadratic_plant():
    plant = linear_quadratic()
    scenarios = dcv.draw_scenarios(plant, 13, "sobol", 0, "test")
    found = dcv.solve_scenarios(plant, setup().ocp_solver, scenarios[:12], Workers(), starts=1)
    [[guess]] = neighbours_guesses(scenarios, found, [12])
    np.testing.assert_allclose(guess.u[0], -riccati()[1] @ scenarios[12].x0, atol=1e-5)


def test_warm_starts_lose_no_mode():
    """There is an optimum near u = 1 and one near u = -1, and the sign of x says which is global."""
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
