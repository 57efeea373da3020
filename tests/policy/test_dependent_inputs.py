"""Inputs that a law does not choose freely, and allowed values that are chosen together."""

import dataclasses
import itertools

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.policy.storage import StoredPolicy, read_policy, write_policy
from deployed import in_c, in_python
from support import QUICK, estimating, integrator_plant, linear_dcv, scenario_from, surrounded


def following(plant, gains, offset=0.0):
    """Its roots are the first state times the gains."""
    n_u, size = len(plant.inputs), len(plant.states) + len(plant.disturbances)
    matrix = np.hstack([np.eye(n_u), -np.outer(gains, np.eye(size)[0])])
    return estimating(plant, linear_dcv(matrix, -offset))


def test_rates_turns_and_an_equality_hold_in_every_form_and_after_storing(tmp_path):
    plant = integrator_plant(
        inputs=[
            dcv.Input("u", bounds=(-1, 1), initial=0, rate=(-0.5, 0.1)),
            dcv.Input("slow", bounds=(-1, 1), dwell=3),
            dcv.Input("rest", bounds=(-3, 3)),
        ],
        constraints=lambda v: {"sum": v.u + v.slow + v.rest == 0.5},
    )
    law = following(plant, [1, 1, 0]).law
    write_policy(StoredPolicy(law, "mlp", "newton", {}, np.zeros((1, 1))), tmp_path / "policy")
    law = dataclasses.replace(read_policy(tmp_path / "policy").law)
    runs = [np.array([[0.8, 0.81, 0.82, 0.83, -0.9, -0.9, -0.9, -0.9]]).T]
    u = in_python(law, runs, "numpy")[:, 1:]
    assert u[:4, 0] == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert np.diff(u[:, 0]).min() == pytest.approx(-0.5)
    assert np.flatnonzero(np.diff(u[:, 1])).tolist() == [2, 5]
    assert u.sum(axis=1) == pytest.approx(0.5, abs=1e-12)
    assert in_c(law, runs)[:, 1:] == pytest.approx(u, abs=1e-9)


def test_the_filter_plans_with_a_slow_way_down():
    inputs = [dcv.Input("u", bounds=(-1, 1), initial=0, rate=(-0.1, 1))]
    plant = integrator_plant(inputs=inputs, constraints=lambda v: {"wall": v.x <= 1})
    run = run_closed_loop(plant, following(plant, [0], 1), scenario_from(plant, -0.5, 0))
    assert run.violation < 1e-9
    assert run.trajectory.x[:, 0].max() > 0.95
    assert np.diff(run.trajectory.u[:, 0], prepend=0).max() > 0.5


def test_a_burner_is_off_or_within_its_range_and_stays_so_for_its_dwell():
    plant = integrator_plant(inputs=[dcv.Input("u", bounds=(-0.2, 1), off=-1, dwell=3)])
    policy = surrounded(plant, linear_dcv([1, -1]))
    inputs = [policy.step([y]).u[0] for y in (0.5, 0.7, -0.9, -0.9, 1, 1, -0.5, 0.3)]
    assert inputs == pytest.approx([0.5, 0.7, -0.2, -1, -1, -1, -0.2, 0.3])


@pytest.mark.parametrize("wrong", [{"off": 0.5}, {"off": -1, "values": [0.2, 1]}, {"off": "0"}])
def test_a_wrong_off_is_refused(wrong):
    with pytest.raises(dcv.DCVError, match="give a number below its bounds"):
        integrator_plant(inputs=[dcv.Input("u", bounds=(0.2, 1), **wrong)])


def test_valves_that_share_a_pump_and_cost_to_switch_get_the_best_schedule():
    plant = dcv.Plant(
        "two tanks",
        states=[dcv.State("h", size=2, initial=(0.6, 1.2))],
        inputs=[dcv.Input("valve", size=2, values=[0, 1], initial=0, move_cost=0.02)],
        horizon=dcv.Horizon("fixed", steps=7),
        next_state=lambda v: {"h": 0.85 * v.h + 0.35 * v.valve},
        running_cost=lambda v: (v.h[0] - 1) ** 2 + (v.h[1] - 1) ** 2,
        constraints=lambda v: {"one at a time": v.valve[0] + v.valve[1] <= 1},
    )
    policy = dcv.run(plant, [*QUICK, "baseline=none", "evaluation.mpc=false"]).policy
    schedules = np.array(list(itertools.product([[0, 0], [0, 1], [1, 0]], repeat=7)))
    costs = []
    for scenario in dcv.draw_scenarios(plant, 8, "random", 1, "schedules"):
        h, every = scenario.x0[:2], 0.02 * np.abs(np.diff(schedules, 1, 1, 0)).sum(axis=(1, 2))
        for valves in schedules.swapaxes(0, 1):
            every, h = every + ((h - 1) ** 2).sum(axis=-1), 0.85 * h + 0.35 * valves
        run = run_closed_loop(plant, policy, scenario)
        assert run.violation == 0
        costs.append((run.cost, every.min()))
    own, best = np.mean(costs, axis=0)
    assert best - 1e-9 <= own <= 1.02 * best
