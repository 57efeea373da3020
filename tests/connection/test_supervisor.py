import io
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.connection.log import Log
from dcvframe.connection.supervisor import Reading, Supervisor
from support import QUICK, estimating, integrator_plant, linear_dcv, policy_of, surrounded

LAW = linear_dcv([1, 0.5])  # u = -x
LIMITED = [dcv.Input("u", bounds=(-2, 2), rate=0.25)]


def supervised(policy=None, **changes):
    settings = {"writes": True, "ramp": 0, "max_lost": 2} | changes
    return Supervisor(policy or policy_of(integrator_plant(), LAW), **settings)


def reading(x, applied=0.0, **others):
    return Reading(np.array([x], float), np.array([applied], float), **others)


def test_it_takes_over_at_the_operators_value_and_reaches_the_policys_in_equal_steps():
    supervisor, u = supervised(ramp=4), [1.5]
    assert not supervisor.step(reading(0.5, 1.5, auto=False)).controls
    for _ in range(6):
        u += supervisor.step(reading(0.5, u[-1])).u.tolist()
    assert u[1:] == pytest.approx([1.5, 1, 0.5, 0, -0.5, -0.5])


def test_a_constraint_goes_before_a_smooth_takeover():
    plant = integrator_plant(states=[dcv.State("x", initial=(-1, 1), bounds=(-1, 1))])
    order = supervised(surrounded(plant, LAW), ramp=4).step(reading(0.9, 2))
    assert order.u == pytest.approx(0.1 / 0.25, abs=1e-5)


def test_without_leave_to_write_it_only_proposes():
    order = supervised(writes=False).step(reading(0.5))
    assert (order.controls, order.obstacle, order.decision.u) == (False, "", pytest.approx(-0.5))


@pytest.mark.parametrize(
    ("bad", "obstacle"),
    [
        (reading(np.nan), "the reading of 'x' is bad or stale"),
        (reading(0.5, np.nan), "the applied value of 'u' is bad"),
        (reading(0.5, auto=None), "the switch between manual and auto is bad"),
    ],
)
def test_it_stops_for_what_it_cannot_read_and_then_resumes(bad, obstacle):
    supervisor = supervised()
    orders = [supervisor.step(each) for each in (reading(0.5), bad, reading(0.5))]
    assert [(each.controls, each.obstacle) for each in orders] == [(1, ""), (0, obstacle), (1, "")]


def test_an_estimator_bridges_only_so_many_lost_readings():
    supervisor = supervised(estimating(integrator_plant(), LAW))
    orders = [supervisor.step(reading(x)) for x in (np.nan, 0.5, np.nan, np.nan, np.nan, 0.5)]
    assert [each.controls for each in orders] == [False, True, True, True, False, True]


def test_a_missed_step_counts_on_a_batchs_clock_and_a_new_batch_resets_it():
    plant = integrator_plant(horizon=dcv.Horizon("fixed", steps=30, dt=0.25))
    supervisor = supervised(policy_of(plant, linear_dcv([1, 0, -0.05])))  # u = a tenth of the age
    supervisor.step(reading(0, batch="A"))
    supervisor.skip()
    found = [supervisor.step(reading(0, batch=each)).u[0] for each in ("A", None, "B")]
    assert found == pytest.approx([0.2, 0.3, 0])


@pytest.mark.parametrize("seed", range(5))
def test_no_order_leaves_the_bounds_or_the_limit_on_moves(seed):
    policy = estimating(integrator_plant(inputs=LIMITED), linear_dcv([1, 3, 0, 0]))
    supervisor, rng, last, given = (
        supervised(policy, ramp=seed),
        np.random.default_rng(seed),
        None,
        0,
    )
    for _ in range(300):
        x = rng.normal(0, 2) if rng.random() < 0.8 else np.nan
        applied = rng.uniform(-2.5, 2.5) if last is None else last + rng.normal(0, 0.1)
        order = supervisor.step(reading(x, applied, auto=rng.random() < 0.9))
        if order.controls:
            assert abs(order.u[0]) <= 2
            assert abs(order.u[0] - (applied if last is None else last)) <= 0.25 + 1e-5
        last, given = order.u[0] if order.controls else None, given + order.controls
    assert given > 150


def test_the_log_is_a_table_to_learn_from_with_a_new_run_after_each_gap():
    policy, text = policy_of(integrator_plant(), LAW), io.StringIO(newline="")
    supervisor, log, u = supervised(policy), Log(text, policy.ports), 0.0
    for step, x in enumerate(np.sin(np.arange(90))):
        if step != 30:
            order = supervisor.step(shown := reading(np.nan if step == 60 else x, u))
            log.add(step, shown, order)
            u = order.u[0] if order.controls else u
    Path("log.csv").write_text(text.getvalue())
    settings = [each for each in QUICK if not each.startswith("dataset.")]
    result = dcv.run(integrator_plant(), [*settings, "dataset=table", "dataset.files=log.csv"])
    assert [len(each.u) for each in result.dataset.recordings] == [29, 29, 28]
    assert result.policy.step([0.4]).u == pytest.approx(-0.4, abs=0.01)
