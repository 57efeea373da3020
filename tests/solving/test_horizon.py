import pytest

import dcvframe as dcv
from dcvframe.execution.decisions import recording
from dcvframe.execution.workers import Workers
from dcvframe.solving.horizon import sufficient_steps, with_steps
from support import integrator_plant, optimum, scenario_from, setup


@pytest.mark.parametrize(("dt", "steps"), [(1.0, 20), (0.05, 160)])
def test_a_horizon_is_doubled_until_its_end_no_longer_shows(dt, steps):
    """Holding x near 1 against a leak takes u = 1/2, which the optimum drops in the last second."""
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(0, 1))],
        horizon=dcv.Horizon("infinite", steps=20, dt=dt),
        ode=lambda v: {"x": v.u - v.x},
        running_cost=lambda v: (v.x - 1) ** 2 + v.u**2,
    )
    with recording(decisions := []):
        assert sufficient_steps(plant, setup().ocp_solver, 0, 0.3, Workers()) == steps
    assert [each["choice"] for each in decisions] == ["160 steps"] * (steps > 20)


def test_the_evaporator_needs_four_times_its_steps():
    run = setup(case="evaporator")
    assert sufficient_steps(run.structure.known, run.ocp_solver, 0, 0.3, Workers()) == 200


def test_half_as_much_of_a_lengthened_horizon_is_learned_from():
    given = integrator_plant(horizon=dcv.Horizon("infinite", steps=40, dt=0.25))
    doubled = with_steps(integrator_plant(horizon=dcv.Horizon("infinite", steps=20, dt=0.25)), 40)
    run = scenario_from(given, 1), optimum(given), (0, 0)
    assert [len(dcv.Recording.of(each, *run, tail=0.3).u) for each in (given, doubled)] == [28, 14]
