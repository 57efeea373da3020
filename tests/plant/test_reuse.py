"""Declarations that are taken from one plant and given to another."""

import json
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.deployment.stored_plant import describe_plant, restore_plant
from support import integrator_plant

GROUPS = ("states", "inputs", "disturbances", "algebraics", "measurements", "horizon")
TABLE = ca.interpolant("table", "linear", [[-9, 0, 9]], [0, 1, 5])
EQUATIONS = {
    "ode": lambda v: {"x": v.u - v.x * v.z + v.load, "w": v.pump + v.price + ca.sin(v.t)},
    "residuals": lambda v: {"z": v.z**3 + v.z - v.x},
    "running_cost": lambda v: ca.sumsqr(v.x) + ca.sumsqr(v.u),
}


def rich():
    """It has every kind of declaration, and every kind of added state."""
    return dcv.Plant(
        "rich",
        states=[
            dcv.State("x", size=2, initial=([0, 1], [1, 3]), unit="m"),
            dcv.State("w", initial=dcv.Normal(0, 1), bounds=(-9, 9)),
        ],
        inputs=[
            dcv.Input("u", size=2, bounds=(-1, 1), rate=0.5, delay=1),
            dcv.Input("pump", values=[2, 0, 1], dwell=2),
        ],
        disturbances=[
            dcv.Disturbance("load", size=2, values=dcv.Drift((0, 1), std=0.1)),
            dcv.Disturbance("price", values=dcv.Profiles(np.arange(24)), measured=True, preview=2),
        ],
        algebraics=[dcv.Algebraic("z", size=2, bounds=(-5, 5))],
        measurements=[
            dcv.Measurement("x", noise=[0.1, 0.2]),
            dcv.Measurement("w", value=lambda v: 2 * v.w + TABLE(v.w), every=2),
            dcv.Measurement("flow", value=lambda v: v.z * v.u + v.t, bias=(0, 0.1)),
            dcv.Measurement("one", value=lambda v: 1),
            dcv.Measurement("price"),
        ],
        horizon=dcv.Horizon("fixed", steps=6, dt=0.1),
        **EQUATIONS,
    )


def like(other, **changes):
    return dcv.Plant(
        "rich", **({name: getattr(other, name) for name in GROUPS} | EQUATIONS | changes)
    )


def outcome(plant):
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    run, finished = dcv.simulate(plant, scenario, lambda step, x: np.array([0.1 * step, -0.3, 1]))
    assert finished
    return np.hstack([run.x[:-1], run.costs[:, None], dcv.readings(plant, scenario, run.x[:-1])])


def test_every_declaration_gives_the_same_plant_also_after_pickling():
    first = rich()
    assert {"t", "(started)", "u[0] (2 steps ago)"} <= {each.name for each in first.states}
    second = like(pickle.loads(pickle.dumps(first)))
    for name in GROUPS:
        assert repr(getattr(second, name)) == repr(getattr(first, name))
    np.testing.assert_allclose(outcome(second), outcome(first), atol=1e-12)
    assert rich() == first
    assert like(second) == second


def test_a_measurement_keeps_its_value_among_other_variables():
    doubled = dcv.Measurement("x", value=lambda v: 2 * v.x)
    [sensor] = integrator_plant(measurements=[doubled]).measurements
    plant = integrator_plant(
        states=[dcv.State("w", initial=0), dcv.State("x", initial=0)],
        ode=lambda v: [v.x, v.u],
        measurements=[replace(sensor, noise=0.1)],
    )
    assert float(plant.measure([5, 3], [])) == 6


def test_a_plant_adds_only_the_states_that_it_needs():
    other = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2), delay=2)], ode=lambda v: {"x": v.u * v.t}
    )
    assert len(other.states) == 4
    assert integrator_plant(states=other.states) == integrator_plant()
    parts = {name: getattr(other, name) for name in ("states", "inputs", "horizon")}
    linear = dcv.Plant.from_state_space((0, 1, 1, 0), **parts)
    assert [each.name for each in linear.states] == ["x", "u (1 step ago)", "u (2 steps ago)"]


def test_equations_may_name_a_vectors_entries():
    first = rich()

    def ode(v):
        rates = EQUATIONS["ode"](v)
        return {"w": rates["w"], "x[1]": rates["x"][1], "x[0]": rates["x"][0]}

    np.testing.assert_allclose(outcome(like(first, ode=ode)), outcome(first), atol=1e-12)


def test_what_cannot_be_taken_over_is_refused():
    other = rich()
    x0, x1, w, time, *_ = other.states
    for changes, message in [
        ({"states": [x1, x0, w]}, "Unknown variable 'x'"),
        ({"states": [x0, x1, w, replace(time, bounds=(0, 1))]}, "'t' is a state that a plant adds"),
        ({"states": [x0, x1, w, replace(time, initial=3)]}, "'t' is a state that a plant adds"),
        ({"horizon": replace(other.horizon, steps=12)}, "6 values, and the horizon 12 steps"),
    ]:
        with pytest.raises(dcv.DCVError, match=message):
            like(other, **changes)
    with pytest.raises(dcv.DCVError, match="in measurement 'w': Unknown variable 'w'"):
        integrator_plant(measurements=other.measurements[2:3])


def test_a_trial_stores_such_a_plant_in_its_released_form():
    plant = like(rich())
    stored = json.loads(json.dumps(describe_plant(plant)))
    assert {each["kind"] for each in stored["states"]} == {"State"}
    np.testing.assert_allclose(outcome(restore_plant(stored)), outcome(plant), atol=1e-12)


@pytest.mark.parametrize("name", ["x[2]", "x[5]"])
def test_a_variable_named_like_an_entry_stays_apart_from_the_vector(name):
    plant = integrator_plant(
        states=[dcv.State("x", size=2, initial=0), dcv.State(name, initial=0)],
        ode=lambda v: {"x": v.x + v.u, name: 2 * v[name]},
        running_cost=lambda v: v.x[0] ** 2,
    )
    assert dcv.call(plant.dynamics, [1, 2, 3], [1], []).tolist() == [2, 3, 6]
