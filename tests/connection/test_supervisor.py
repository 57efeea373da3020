import resource
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.app.config import compose
from dcvframe.app.settings import build_setup
from dcvframe.connection.log import Log
from dcvframe.connection.supervisor import Reading, Supervisor
from opc_ua import logged
from support import estimating, integrator_plant, linear_dcv, policy_of, surrounded

LAW = linear_dcv([1, 0.5])  # u = -x
LIMITED = [dcv.Input("u", bounds=(-2, 2), rate=0.25)]


def supervised(policy=None, **changes):
    settings = {"writes": True, "ramp": 0, "max_lost": 2} | changes
    return Supervisor(policy or policy_of(integrator_plant(), LAW), **settings)


def limited():
    return estimating(integrator_plant(inputs=LIMITED), linear_dcv([1, 3, 0, 0]))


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
    supervisor = supervised(writes=False)
    *_, order = (supervisor.step(reading(0.5)) for _ in range(6))
    assert order.decision.status is dcv.Status.ROOT
    assert (order.controls, order.obstacle, order.decision.u) == (False, "", pytest.approx(-0.5))


@pytest.mark.parametrize(
    ("bad", "obstacle"),
    [
        (reading(np.nan), "the reading of 'x' is bad or stale"),
        (reading(0.5, np.nan), "the applied value of 'u' is bad"),
        (reading(0.5, input_auto={"u": None}), "the switch of 'u' between manual and auto is bad"),
        (reading(0.5, auto=None), "the switch between manual and auto is bad"),
    ],
)
@pytest.mark.parametrize("fallback", [{}, {"u": 1.5}])
def test_it_stops_for_what_it_cannot_read_and_then_resumes(bad, obstacle, fallback):
    supervisor = supervised(max_lost=0, fallback=fallback)
    orders = [supervisor.step(each) for each in (reading(0.5), bad, reading(0.5))]
    assert [(each.controls, each.obstacle) for each in orders] == [(1, ""), (0, obstacle), (1, "")]
    np.testing.assert_equal(orders[1].u, [fallback.get("u", np.nan)])


def test_what_was_written_stands_in_for_a_bad_applied_value_but_not_in_a_takeover():
    supervisor = supervised()
    applied = [np.nan, 0, np.nan, np.nan, np.nan, np.nan, 0]
    assert [supervisor.step(reading(0.5, u)).controls for u in applied] == [0, 1, 1, 1, 0, 0, 1]


def test_in_manual_and_while_watching_no_fallback_value_is_written():
    lost = reading(np.nan)
    assert not supervised(fallback={"u": 1}, writes=False).step(lost).writes
    assert not supervised(fallback={"u": 1}).step(reading(np.nan, auto=False)).writes
    assert not supervised(fallback={"u": 1}).step(reading(0.5, auto=None)).writes
    assert supervised(fallback={"u": 1}).step(lost).u == 1


def test_behind_a_bad_switch_an_input_is_brought_to_its_fallback_value_and_then_left():
    supervisor = supervised(limited(), fallback={"u": 0.6})
    u = supervisor.step(reading(0)).u.tolist()
    for _ in range(4):
        u += supervisor.step(reading(0, u[-1], auto=None)).u.tolist()
    assert u == pytest.approx([0, 0.25, 0.5, 0.6, np.nan], nan_ok=True)


def test_a_fallback_value_keeps_the_allowed_values_their_moves_and_their_dwell():
    inputs = [dcv.Input("u", values=[-1, 0, 1], rate=1, dwell=2)]
    policy = estimating(integrator_plant(inputs=inputs), linear_dcv([1, 0, 0, 0]), runtime="numpy")
    supervisor, u = supervised(policy, fallback={"u": 1}), [-1.0]
    for _ in range(4):
        u += supervisor.give_up(reading(0, u[-1]), "it is ending").u.tolist()
    assert u == [-1, 0, 0, 1, 1]
    with pytest.raises(dcv.DCVError, match=r"fallback.u=0.5 is not allowed; give one of -1, 0, 1"):
        supervised(policy, fallback={"u": 0.5})


def with_input(**declared):
    plant = integrator_plant(inputs=[dcv.Input("u", **declared)])
    return estimating(
        plant, linear_dcv([1, 0, 0, 0] if "rate" in declared else [1, 0]), runtime="numpy"
    )


@pytest.mark.parametrize(("fallback", "moved"), [(-2, [-0.5, -1]), (2, [0.1, 0.2])])
def test_a_fall_and_a_rise_each_keep_their_own_limit(fallback, moved):
    policy = with_input(bounds=(-2, 2), rate=(-0.5, 0.1))
    supervisor, u = supervised(policy, fallback={"u": fallback}), [0.0]
    for _ in range(2):
        u += supervisor.give_up(reading(0, u[-1]), "it is ending").u.tolist()
    assert u[1:] == pytest.approx(moved)
    assert supervisor.limits.steps_to_cross() == 40


def test_an_input_that_is_off_or_within_a_range_is_written_anywhere_in_that_range():
    policy = with_input(bounds=(0.5, 2), off=0)
    limits = supervised(policy, fallback={"u": 1.3}).limits
    found = [limits.towards(np.array([each]))[0] for each in (0.1, 0.4, 1.3, 3)]
    assert found == [0, 0.5, 1.3, 2]
    with pytest.raises(dcv.DCVError, match=r"give one of 0, or 0\.5 to 2"):
        supervised(policy, fallback={"u": 0.2})


@pytest.mark.parametrize("value", [2.01, -np.inf, np.nan])
def test_a_fallback_value_outside_the_bounds_is_refused(value):
    with pytest.raises(dcv.DCVError, match="give a value from -2 to 2"):
        supervised(fallback={"u": value})


def test_from_outside_its_limits_it_writes_the_least_unsafe_input_and_steers_back():
    plant = integrator_plant(states=[dcv.State("x", initial=(-1, 1), bounds=(-1, 1))])
    supervisor, x, u, statuses = supervised(surrounded(plant, LAW), ramp=4), 2.4, 0.0, []
    for _ in range(4):
        order = supervisor.step(reading(x, u))
        assert order.controls
        x, u, statuses = x + 0.25 * order.u[0], order.u[0], [*statuses, order.decision.status]
    assert statuses[0] is dcv.Status.NO_SAFE_INPUT
    assert x <= 1


def test_an_applied_input_far_outside_its_bounds_is_brought_to_the_nearest():
    assert supervised(limited(), ramp=4).step(reading(0, 5)).u == pytest.approx(2)


def test_a_reading_that_stays_suspect_counts_like_a_lost_one_and_a_spike_does_not():
    supervisor, u, orders = supervised(estimating(integrator_plant(), LAW), max_lost=3), 0.0, []
    for x in (0, 0, 0, 1e3, 0, 0, *[1e3] * 5, 0, 0):
        orders.append(supervisor.step(reading(x, u)))
    assert [each.decision.suspect for each in orders[3:5]] == [("x",), ()]
    assert [each.obstacle for each in orders if not each.controls] == 2 * [
        "the reading of 'x' is not believed"
    ]
    assert orders[-1].controls


def test_steps_that_are_often_missed_do_not_keep_a_takeover_at_its_start():
    supervisor, u = supervised(ramp=2), 1.5
    for _ in range(3):
        u = supervisor.step(reading(0.5, u)).u[0]
        supervisor.skip()
    assert u == pytest.approx(-0.5)


def test_the_second_order_in_a_row_that_fails_gives_way_to_the_fallback_values():
    supervisor, found = supervised(fallback={"u": 1}), []
    for fails in (True, False, True, True):
        order = supervisor.step(reading(0.5))
        found += (supervisor.withdraw(order, "late") if fails else order).u.tolist()
        if not fails:
            supervisor.confirm()
    assert found == pytest.approx([np.nan, -0.5, np.nan, 1], nan_ok=True)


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
    supervisor = supervised(limited(), ramp=seed, max_lost=4, fallback={"u": -2})
    rng, last, controlled, given = np.random.default_rng(seed), None, False, 0
    for _ in range(300):
        x = rng.normal(0, 2) if rng.random() < 0.8 else np.nan
        applied = rng.uniform(-2.5, 2.5) if last is None else last + rng.normal(0, 0.1)
        order = supervisor.step(reading(x, applied, auto=rng.random() < 0.9))
        if order.writes:
            takes_over = last is None or (order.controls and not controlled)
            assert abs(order.u[0]) <= 2
            assert (
                abs(order.u[0] - (np.clip(applied, -2, 2) if takes_over else last)) <= 0.25 + 1e-5
            )
        last, controlled = order.u[0] if order.writes else None, order.controls
        given += controlled
    assert given > 100


def formula_plant(**changes):
    """With names that a spreadsheet would calculate."""
    return integrator_plant(
        states=[dcv.State("=x", initial=(-1, 1))],
        inputs=[dcv.Input("-u", bounds=(-2, 2))],
        ode=lambda v: {"=x": v["-u"]},
        running_cost=lambda v: v["=x"] ** 2 + v["-u"] ** 2,
        **changes,
    )


def test_the_log_has_the_facts_of_each_step_and_its_names_stay_text():
    plant = formula_plant(constraints=lambda v: {"@top": v["=x"] <= 0.6})
    policy = estimating(plant, linear_dcv([1, 0], -0.5), runtime="numpy")  # it wants u = 1
    supervisor, log, u, x = supervised(policy), Log(Path("log.csv"), policy), 0.0, 0.25
    for step in range(5):
        order = supervisor.step(shown := reading(1e3 if step == 3 else x, u))
        log.add(step, shown, order)
        u, x = order.u[0], x + 0.25 * order.u[0]
    rows = logged()
    assert [row["suspect"] for row in rows] == ["", "", "", " =x"]
    assert (float(rows[1]["wanted -u"]), rows[1]["status"]) == (1, "FILTERED")
    assert float(rows[1][" -u"]) == float(rows[1]["proposed -u"]) == pytest.approx(0.4, abs=0.02)
    assert rows[1]["limits"].startswith(" @top: back-off ")
    name, *course = rows[1]["course"].split(" | ")[0].split()
    assert (name, float(course[0])) == ("=x:", pytest.approx(0.6, abs=0.005))
    assert " =x" in rows[0]


def test_a_full_disk_costs_whole_rows_and_the_log_goes_on_once_there_is_room():
    policy = policy_of(integrator_plant(), LAW)
    supervisor, log = supervised(policy), Log(Path("log.csv"), policy)

    def add(*steps):
        return [log.add(k, reading(k / 10), supervisor.step(reading(k / 10))) for k in steps]

    assert add(0, 1, 2) == 3 * [""]
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (Path("log.csv").stat().st_size + 20, before[1]))
    try:
        troubles = add(3, 4)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert all("Control goes on" in each for each in troubles)
    assert add(5, 6) == 2 * [""]
    found = [(row["run"], row["x"], row["obstacle"]) for row in logged()]
    assert found == [("1", "0.0", ""), ("1", "0.1", ""), ("2", "0.4", ""), ("2", "0.5", "")]


def test_the_log_is_a_table_to_learn_from_with_a_new_run_after_each_gap():
    policy = policy_of(plant := formula_plant(), LAW)
    supervisor, log, u = supervised(policy), Log(Path("log.csv"), policy), 0.0
    for step, x in enumerate(np.sin(np.arange(90))):
        if step != 30:
            order = supervisor.step(shown := reading(np.nan if step == 60 else x, u))
            log.add(step, shown, order)
            u = order.u[0] if order.controls else u
    config, _ = compose(["case=table", "dataset.files=log.csv"])
    task = dcv.DatasetTask(plant, None, dcv.Window.of(plant), 0, None)
    recordings = build_setup(config, plant).dataset.build(task).recordings
    assert [len(each.u) for each in recordings] == [29, 29, 28]
    assert recordings[0].u[:, 0] == pytest.approx(-np.sin(np.arange(29)))
