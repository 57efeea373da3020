import dataclasses

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.solving.accuracy import defects, solve_roughly
from dcvframe.solving.valleys import same_mode
from support import integrator_plant, scenario_from, setup


def test_both_modes_of_luus_are_found_ranked_and_accurate():
    parts = setup(case="luus")
    plant, scenario = parts.plant, scenario_from(parts.plant, 0.09, 0.09)
    quench, ignite = dcv.find_optima(plant, parts.ocp_solver, scenario).modes
    assert (quench.is_global, ignite.is_global) == (True, False)
    assert quench.trajectory.cost == pytest.approx(0.137025, rel=1e-5)
    assert ignite.trajectory.cost == pytest.approx(0.2826, rel=2e-3)
    assert [quench.trajectory.u[0, 0], ignite.trajectory.u[0, 0]] == pytest.approx(
        [3.69, 1.03], abs=0.02
    )
    # Ignition is too stiff for one element an interval, so this took refinement.
    rough = solve_roughly(
        plant, setup("ocp_solver=ipopt").ocp_solver, scenario, ignite.trajectory, close=True
    ).trajectory
    assert defects(plant, scenario, rough)[0].max() > 1e-3
    assert defects(plant, scenario, ignite.trajectory)[0].max() <= 1e-5


@pytest.mark.parametrize("x", [2, 1.03])
def test_modes_of_equal_cost_are_all_global_also_where_they_nearly_meet(x):
    parts = setup(case="toy_multivalued")
    modes = dcv.find_optima(parts.plant, parts.ocp_solver, scenario_from(parts.plant, x - 1)).modes
    assert all(mode.is_global for mode in modes)  # the maximum at y = 0 is no mode
    found = [mode.trajectory.u[0, 0] for mode in modes]
    assert found == pytest.approx(np.sqrt(x**2 - 1) * np.array([-1, 1]), abs=1e-5)


def test_a_solver_whose_states_are_wrong_has_failed():
    class Careless(dcv.OCPSolver):
        def solve(self, *problem):
            best = setup().ocp_solver.solve(*problem).trajectory
            wrong = dataclasses.replace(best, u=np.zeros_like(best.u))
            return dcv.Solution(dcv.SolveStatus.SOLVED, wrong)

    plant = integrator_plant(horizon=dcv.Horizon("fixed", steps=2))
    optima = dcv.find_optima(plant, Careless(), scenario_from(plant, 1), [0])
    assert optima.status is dcv.SolveStatus.FAILED
    assert "inaccurate" in optima.message


def test_a_valley_that_bends_is_one_mode_and_two_routes_round_a_limit_are_not():
    """Only the integral of u counts, so growing early or late is all the same."""

    def are_alike(**changes):
        plant = integrator_plant(
            states=[dcv.State("x", initial=1)],
            horizon=dcv.Horizon("fixed", steps=4, dt=0.5),
            ode=lambda v: {"x": v.u * v.x},
            running_cost=lambda v: 1,
            terminal_cost=lambda v: (v.x - 1) ** 2,
            **changes,
        )
        scenario, swing = scenario_from(plant), np.array([[2.0], [2], [-2], [-2]])
        early, late = (
            dcv.simulate(plant, scenario, lambda k, x, u=u: u[k])[0] for u in (swing, -swing)
        )
        return same_mode(plant, scenario, early, late)

    assert are_alike()
    assert not are_alike(constraints=lambda v: {"rock": (v.x - 1) ** 2 + (v.t - 1) ** 2 >= 0.2})
