"""Clocks and angles in long runs."""

import ctypes
import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.deployment.c_files import Build, policy_files
from dcvframe.deployment.exported_c import ExportedC
from dcvframe.estimation.cycles import Cycles
from dcvframe.plant.periods import wrapped
from dcvframe.policy.policy import memory_of
from support import estimating, integrator_plant, linear_dcv

SLOW, TURN = pytest.mark.acceptance, 2 * math.pi


def following(target, dt=0.1, runtime="auto"):
    plant = integrator_plant(
        horizon=dcv.Horizon("infinite", steps=30, dt=dt),
        running_cost=lambda v: (v.x - target(v.t)) ** 2 + v.u**2,
    )
    return estimating(plant, linear_dcv([1, 0.5, 0]), runtime=runtime)


def compiled(law, *, single):
    """Its step, and a view of its memory."""
    c = ExportedC(law, policy_files(law, "p", Build(single)), "p", single=single).started()
    kind, blank = "f" if single else "d", law.blank_memory()
    layout = [(name, kind, blank[name].shape) for name in blank.dtype.names]
    y, u = np.zeros(len(law.ports.measurements), kind), np.zeros(1, kind)
    state, *arrays = (ctypes.c_void_p(each.ctypes.data) for each in (c.state, y, u))

    def step(*readings):
        y[:] = readings
        return c.step_ahead(state, arrays[0], None, None, arrays[1]), float(u[0])

    return step, np.ndarray((), layout, c.state)


@pytest.mark.parametrize("pace", [0.02, 0.1 / TURN, 0.1 / 86400, -0.3, 1.7])
def test_a_phase_is_counted_in_numbers_that_a_float_holds(pace):
    cycles = Cycles(np.ones(1), np.array([pace]), np.array([np.inf]))
    memory = {"estimate": np.zeros(1), "phases": cycles.blank_memory()["phases"].astype("f")}
    for _ in range(500):
        memory["estimate"] += pace
        cycles.keep_small(memory, np.zeros(1))
    assert abs(memory["estimate"][0]) <= 1
    for share in (memory["estimate"], memory["phases"] @ [2.0**-23, 2.0**-46]):
        assert abs(wrapped(share - 500 * pace, np.ones(1))) < 1e-11


@pytest.mark.parametrize(
    ("period", "dt", "steps"),
    [
        (8.64, 1e-5, 100_000),
        *(pytest.param(*each, 2_000_000, marks=SLOW) for each in [(1, 0.02), (TURN, 0.1)]),
    ],
)
def test_a_periodic_clock_keeps_its_phase_in_single_precision(period, dt, steps):
    step, memory = compiled(following(lambda t: ca.sin(TURN * t / period), dt).law, single=True)
    assert {step(0)[0] for _ in range(steps + 1)} == {Status.ROOT}
    assert abs(wrapped(memory["estimate"][1:] - np.array([steps * dt]), period)) < 3e-7 * period


def test_a_clock_with_no_period_stops_before_the_estimator_would_give_up():
    policy = following(lambda t: ca.exp(-t), runtime="numpy")
    policy.step([0])
    end = policy.law.observer.cycles.ends[1]
    memory_of(policy)["estimate"][1] = end - 0.25
    assert max(policy.step([0]).estimate["t"] for _ in range(6)) == end


def shaft():
    """A float holds its main constants, so that the model stays exact in single precision."""
    plant = dcv.Plant(
        "shaft",
        states=[dcv.State("angle", initial=(-3, 3)), dcv.State("speed", initial=(0.5, 1.5))],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        measurements=[dcv.Measurement("angle", noise=0.02)],
        horizon=dcv.Horizon("infinite", steps=30),
        next_state=lambda v: {
            "angle": v.angle + v.speed,
            "speed": 0.75 * v.speed + 0.25 + 0.1 * v.u + 0.02 * ca.sin(v.angle),
        },
        running_cost=lambda v: (v.speed - 1) ** 2 + v.u**2,
    )
    return estimating(plant, linear_dcv([1, 0, 0.5], offset=-0.5)).law


def turning(law, form, steps, turns):
    """Each step's status, input and estimated angle, with an encoder for so many turns."""
    if form == "numpy":
        memory = memory_of(policy := dcv.Policy(law, form))

        def step(y):
            return (own := policy.step([y])).status, own.u[0]
    else:
        step, memory = compiled(law, single=form == "single")
    angle, speed, rows = 0.0, 1.0, []
    for noise in np.random.default_rng(0).normal(0, 0.02, steps).tolist():
        status, u = step((angle + noise) % (turns * TURN))
        rows.append((status, u, float(memory["estimate"][0])))
        angle, speed = angle + speed, 0.75 * speed + 0.25 + 0.1 * u + 0.02 * math.sin(angle)
    return np.array(rows)


@pytest.mark.parametrize(
    ("form", "steps"),
    [("numpy", 60), *(pytest.param(each, 300_000, marks=SLOW) for each in ("single", "double"))],
)
def test_a_shaft_turns_as_it_would_in_double_precision_with_no_wrapping(form, steps):
    law = shaft()
    plain = replace(law, observer=replace(law.observer, cycles=None))
    expected = turning(plain, form.replace("single", "double"), steps, turns=steps)
    # A float cannot hold the reading of an encoder that counts on and on.
    for turns in (1, 16 if form == "single" else steps):
        found = turning(law, form, steps, turns)
        assert np.abs(found[:, 2]).max() < 2 * TURN
        assert np.abs(wrapped(found - expected, np.array([0, 0, TURN])))[:, 1:].max() < 1e-3
        np.testing.assert_array_equal(*(e[:, 0] > Status.OUTSIDE_DATA for e in (found, expected)))
        assert Status.OUTSIDE_DATA not in found[:, 0]
