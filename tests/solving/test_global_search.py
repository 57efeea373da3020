import numpy as np

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.solving.global_search import search_globally
from scoreboard.dynamic_programming import Grid
from support import integrator_plant, setup


def test_swing_ups_reach_the_costs_of_dynamic_programming():
    parts = setup(case="pendulum")
    scenarios = dcv.draw_scenarios(parts.plant, 48, "sobol", 0, "training")
    found = dcv.solve_scenarios(parts.plant, parts.ocp_solver, scenarios, Workers())
    costs = np.array([each.modes[0].trajectory.cost for each in found])
    grid = Grid(parts.plant, [(0, 2 * np.pi), (-10, 10)], angle=True)
    bounds = grid.costs([each.x0 for each in scenarios])
    assert (costs <= 1.01 * bounds).all()
    assert costs.mean() > 0.97 * bounds.mean()
    assert dcv.SolveCounts.of(parts.plant, scenarios, found).many_modes


def test_a_plant_with_one_mode_pays_for_no_search():
    plant = integrator_plant()
    scenarios = dcv.draw_scenarios(plant, 4, "sobol", 0, "training")
    found = [dcv.find_optima(plant, setup().ocp_solver, each) for each in scenarios]
    assert search_globally(plant, None, scenarios, found, None) == found
