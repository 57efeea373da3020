"""What the estimator believes of its readings, and where it starts."""

import functools

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from support import estimating, linear_dcv

NOISE = 0.02


@functools.cache
def heater(thermometers, noise=NOISE):
    """The wall warms the room, which a load cools. The law holds the room at 0."""
    plant = dcv.Plant(
        "heater",
        states=[dcv.State(name, initial=(-1, 1)) for name in ("room", "wall")],
        inputs=[dcv.Input("u", bounds=(-4, 4))],
        disturbances=[dcv.Disturbance("load", values=(-1, 1))],
        measurements=[
            dcv.Measurement(f"T{k}", value=lambda v: v.room, noise=noise)
            for k in range(thermometers)
        ],
        horizon=dcv.Horizon("infinite", steps=60),
        next_state=lambda v: {
            "room": 0.8 * v.room + 0.2 * (v.wall - v.load),
            "wall": 0.6 * v.wall + 0.4 * v.u,
        },
        constraints=lambda v: {"hot": v.room <= 1.5},
    )
    return estimating(plant, linear_dcv([1, 0.25, 0, -0.25]), offset_free=True)


def run(policy, read=lambda step, y: y, steps=200, kick=0, load=0.5, x=(0.3, 0), noise=NOISE):
    """Gives the room's course and the decisions. The room gets a `kick` in step 100."""
    policy.reset()
    (room, wall), rng, rooms, decisions = x, np.random.default_rng(0), [], []
    for step in range(steps):
        room += kick * (step == 100)
        y = room + noise * rng.normal(size=len(policy.ports.measurements))
        decisions.append(policy.step(read(step, y)))
        rooms.append(room)
        room, wall = 0.8 * room + 0.2 * (wall - load), 0.6 * wall + 0.4 * decisions[-1].u[0]
    return np.array(rooms), decisions


def doubted(decisions):
    return {step: each.suspect for step, each in enumerate(decisions) if each.suspect}


def test_a_real_step_is_believed_at_the_third_reading():
    rooms, decisions = run(heater(1), kick=-1)
    assert doubted(decisions) == {100: ("T0",), 101: ("T0",)}
    assert decisions[100].status is Status.SUSPECT_READING
    assert decisions[102].estimate["room"] == pytest.approx(rooms[102], abs=0.05)
    assert np.abs(rooms[150:]).max() < 0.05


def test_two_wrong_readings_in_a_row_are_both_left_out():
    rooms, decisions = run(heater(1), lambda step, y: y + 2 * (step in (100, 101)))
    assert list(doubted(decisions)) == [100, 101]
    assert np.abs(rooms[90:]).max() < 0.02


def test_a_first_reading_out_of_range_is_believed_and_forgotten_if_it_jumps_back():
    rooms, decisions = run(heater(1), lambda step, y: y + 32767 * (step == 0))
    assert decisions[1].estimate["room"] == pytest.approx(rooms[1], abs=0.05)
    assert np.abs(rooms[30:]).max() < 0.05
    rooms, decisions = run(heater(1), x=(-30, -30))
    assert decisions[0].estimate["room"] == pytest.approx(-30, abs=0.05)
    assert decisions[0].status is Status.MODEL_MISMATCH
    assert np.abs(rooms[150:]).max() < 0.05


@pytest.mark.parametrize("quantum", [0.002, 0.02, 0.1, 0.5])
@pytest.mark.parametrize("noise", [0, NOISE])
def test_a_quantised_sensor_at_rest_is_no_fault(quantum, noise):
    """Its declared noise covers its rounding, and may be more than it has."""
    policy = heater(1, max(NOISE, quantum / 3))
    _, decisions = run(policy, lambda _, y: quantum * np.round(y / quantum), 3000, noise=noise)
    assert not doubted(decisions)


def test_a_run_without_noise_comes_to_rest_with_no_warning():
    _, decisions = run(heater(1), steps=3000, noise=0)
    assert {each.status for each in decisions[20:]} == {Status.ROOT}


@pytest.mark.parametrize("wrong", range(3))
def test_two_thermometers_outvote_one_that_drifts_until_it_is_mended(wrong):
    def drifting(step, y):
        return y + 0.002 * max(step - 100, 0) * (step < 400) * (np.arange(3) == wrong)

    rooms, decisions = run(heater(3), drifting, 450)
    assert {each.suspect for each in decisions[150:400]} == {(f"T{wrong}",)}
    assert not doubted(decisions[:100] + decisions[420:])
    assert np.abs(rooms[50:]).max() < 0.03


def test_a_change_that_every_thermometer_shows_is_the_plants():
    rooms, decisions = run(heater(3), kick=-0.1, steps=250)
    assert not doubted(decisions[120:])
    assert np.abs(rooms[150:]).max() < 0.03


def test_an_exact_sensor_that_stays_where_the_model_moves_is_frozen():
    policy = heater(1, 0)
    rooms, _ = run(policy, steps=40, noise=0)
    decisions = [policy.step(rooms[-1:], held={"u": 1.5}) for _ in range(30)]
    assert {each.suspect for each in decisions[3:]} == {("T0",)}
    assert decisions[-1].estimate["room"] == pytest.approx(1, abs=0.01)


def test_a_surprise_raises_the_back_off_only_so_far():
    """The room is far below its limit, so nothing may keep the heater from warming it."""
    _, decisions = run(heater(1), kick=-5)
    assert decisions[102].status is Status.MODEL_MISMATCH
    assert Status.NO_SAFE_INPUT not in {each.status for each in decisions[100:]}
    assert not any(each.filtered for each in decisions[100:105])


@pytest.mark.parametrize("load", [-0.9, 0.8])
def test_the_estimate_starts_from_the_rest_that_the_applied_input_shows(load):
    policy = heater(1)
    policy.reset()
    decision = policy.step([0], applied=[load])
    assert decision.estimate == pytest.approx({"room": 0, "wall": load, "load": load}, abs=0.01)
    assert decision.u == pytest.approx([load], abs=0.01)


def test_a_rest_that_the_next_readings_refute_is_given_up():
    policy, (room, wall) = heater(1), (0.5, -1)
    policy.reset()
    for step in range(12):
        decision = policy.step([room], [0.9] if step == 0 else None)
        assert decision.status is Status.ROOT
        room, wall = 0.8 * room + 0.2 * (wall + 0.5), 0.6 * wall + 0.4 * decision.u[0]
    assert decision.estimate["load"] == pytest.approx(-0.5, abs=0.02)
