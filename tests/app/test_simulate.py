"""`Result.simulate`, with laws that are written by hand so that each run is known."""

import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import dcvframe as dcv
from support import integrator_plant, linear_dcv, policy_of

LOAD = [0.1] * 5 + [0.5] * 5


def result_of(plant, gains=None):
    """The law is u = -gains @ window, for inputs between -1 and 1."""
    size = dcv.Window.of(plant).size
    row = np.zeros(size)
    row[: len(gains or [0.5])] = gains or [0.5]
    return dcv.Result(Path(), {}, policy_of(plant, linear_dcv([1, *row])), None, None, None, plant)


def tank(**changes):
    parts = {
        "states": [dcv.State("x", initial=(0, 1), bounds=(-2, 2), unit="m")],
        "inputs": [dcv.Input("u", bounds=(-1, 1))],
        "disturbances": [dcv.Disturbance("load", values=(0, 0.4))],
        "horizon": dcv.Horizon("infinite", steps=6, dt=2),
        "ode": None,
        "next_state": lambda v: {"x": v.x + v.u + v.load},
    }
    return integrator_plant(**(parts | changes))


def vectors():
    return tank(
        states=[dcv.State("x", initial=0.25, size=2)],
        disturbances=[dcv.Disturbance("load", values=0, size=2)],
        running_cost=lambda v: v.u**2,
    )


def test_the_run_follows_the_plant_and_the_law():
    run = result_of(tank()).simulate(x0={"x": 1}, disturbances={"load": LOAD})
    x = [1.0]
    for load in LOAD:
        x.append(0.5 * x[-1] + load)
    frame = run.to_frame()
    assert list(frame) == ["x", "u", "load", "x measured", "cost", "status"]
    assert (list(frame.index), list(frame["load"])) == (list(range(0, 20, 2)), LOAD)
    np.testing.assert_allclose(frame[["x", "u"]], np.outer(x[:-1], [1, -0.5]), atol=1e-8)
    assert run.final_state == {"x": pytest.approx(x[-1])}
    assert run.cost == pytest.approx(1.25 * np.sum(np.square(x[:-1])))
    assert run.cost == pytest.approx(frame["cost"].sum())
    assert (run.finished, run.violations) == (True, {"x bounds": 0})
    assert set(frame["status"]) == {"ROOT"}
    panels = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in run.plot().axes}
    assert list(panels) == ["x [m]", "u", "load"]
    np.testing.assert_allclose(panels["x [m]"], x, atol=1e-8)


def test_what_is_not_named_is_nominal_and_a_number_holds():
    result = result_of(tank())
    frame = result.simulate().to_frame()
    assert (frame["x"].iloc[0], list(frame["load"])) == (0.5, [0.2] * 6)
    run = result.simulate(disturbances={"load": 1.5}, steps=40)
    assert list(run.to_frame()["load"]) == [1.5] * 40
    assert run.violations["x bounds"] > 10
    table = pd.DataFrame({"load": LOAD})
    assert list(result.simulate(disturbances=table).to_frame()["load"]) == LOAD


def test_an_unnamed_profile_is_the_first():
    plant = tank(disturbances=[dcv.Disturbance("load", values=dcv.Profiles(LOAD[2:8]))])
    assert list(result_of(plant).simulate(steps=8).to_frame()["load"]) == LOAD[2:]


@pytest.mark.parametrize(
    ("x0", "load", "first", "last"),
    [
        ({"x": [1, 2]}, [0.1, 0.2], [1, 2], [0.1, 0.2]),
        ({"x": 1}, 0.1, [1, 1], [0.1, 0.1]),
        ({"x[1]": 1}, [[0, 0], [0, 0], [0.3, 0.4]], [0.25, 1], [0.3, 0.4]),
    ],
)
def test_a_vector_is_named_whole_or_by_entry(x0, load, first, last):
    frame = result_of(vectors()).simulate(x0, {"load": load}).to_frame()
    assert list(frame[["x[0]", "x[1]"]].iloc[0]) == first
    assert list(frame[["load[0]", "load[1]"]].iloc[-1]) == last


def test_noise_follows_its_seed_and_can_be_left_out():
    result = result_of(tank(measurements=[dcv.Measurement("x", noise=0.1, bias=0.3)]))

    def errors(**options):
        frame = result.simulate(steps=400, **options).to_frame()
        np.testing.assert_allclose(frame["u"], -0.5 * frame["x measured"], atol=1e-8)
        return frame["x measured"] - frame["x"]

    assert (errors().mean(), errors().std()) == pytest.approx((0.3, 0.1), abs=0.02)
    assert errors(seed=1).equals(errors(seed=1))
    assert not errors(seed=1).equals(errors())
    assert not errors(noise=False).any()


def test_a_preview_tells_the_policy_the_given_course():
    load = dcv.Disturbance("load", values=dcv.Steps((0, 1), every=3), measured=True, preview=1)
    plant = tank(disturbances=[load])
    frame = result_of(plant, [0, 0, 1]).simulate(disturbances={"load": LOAD}).to_frame()
    np.testing.assert_allclose(-frame["u"], [*LOAD[1:], LOAD[-1]], atol=1e-8)


def test_a_fixed_horizon_keeps_its_steps_and_its_terminal_cost():
    result = result_of(tank(horizon=dcv.Horizon("fixed", steps=6), terminal_cost=lambda v: 100))
    assert list(result.simulate().to_frame()["cost"] > 100) == [False] * 5 + [True]
    with pytest.raises(dcv.DCVError, match="fixed at 6 steps"):
        result.simulate(steps=5)
    with pytest.raises(dcv.DCVError, match="has 10 values, but the run has 6 steps"):
        result.simulate(disturbances={"load": LOAD})


def test_a_free_horizon_ends_at_its_stop_or_does_not_finish(caplog):
    falling = {"ode": lambda v: {"x": -v.load}, "next_state": None, "stop": lambda v: v.x <= 0}
    result = result_of(tank(horizon=dcv.Horizon("free", steps=6), **falling))
    run = result.simulate()
    assert (run.finished, len(run.to_frame()), caplog.text) == (True, 3, "")
    assert run.final_state["x"] == pytest.approx(0, abs=1e-6)
    assert not result.simulate(steps=2).finished
    assert "2 steps, did not finish" in caplog.text


@pytest.mark.parametrize(("start", "steps"), [(1.5, 2), (1000, 0)])
def test_a_run_that_fails_goes_as_far_as_it_got(start, steps):
    plant = tank(next_state=lambda v: {"x": ca.exp(v.x**2 - 0.5) + 0.01 * v.u})
    run = result_of(plant).simulate({"x": start})
    assert (run.finished, run.cost, len(run.to_frame())) == (False, np.inf, steps)
    assert "did not finish" in run.plot().axes[0].get_title()


def test_a_policy_in_use_keeps_its_memory():
    result = result_of(tank())
    result.policy.step([0.3])
    before = pickle.dumps(result.policy)
    result.simulate()
    assert pickle.dumps(result.policy) == before


def test_a_variable_keeps_its_column_whatever_its_name():
    plant = tank(
        disturbances=[dcv.Disturbance("cost", values=0.1)], next_state=lambda v: {"x": v.u + v.cost}
    )
    run = result_of(plant).simulate()
    assert list(run.to_frame()["cost"]) == [0.1] * 6
    assert run.to_frame()["cost_"].sum() == pytest.approx(run.cost)


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        (tank, {"disturbances": {"laod": 1}}, "Unknown disturbance 'laod'. Did you mean 'load'"),
        (tank, {"x0": {"load": 1}}, "Unknown state 'load'"),
        (tank, {"x0": [1]}, "as a mapping from their names: x"),
        (tank, {"x0": {"x": [1, 2]}}, "'x' takes a finite number"),
        (tank, {"x0": {"x": "hot"}}, "'x' takes a finite number"),
        (tank, {"disturbances": {"load": [1, np.nan]}}, "takes a finite number, or a list"),
        (tank, {"disturbances": {"load": []}}, "takes a finite number, or a list"),
        (tank, {"disturbances": {"load": LOAD}, "steps": 20}, "10 values, but the run has 20"),
        (tank, {"steps": 0}, "steps=0 is not valid"),
        (tank, {"steps": 2.5}, "steps=2.5 is not valid"),
        (tank, {"steps": 10**9}, "simulate fewer"),
        (tank, {"seed": -1}, "seed=-1 is not valid"),
        (vectors, {"x0": {"x": [1, 2, 3]}}, "'x' takes 2 finite numbers"),
        (vectors, {"disturbances": {"load": LOAD}}, "takes 2 finite numbers, or a list"),
        (vectors, {"disturbances": {"load[0]": LOAD, "load[1]": [1, 2]}}, "has 2 values"),
    ],
)
def test_a_wrong_scenario_is_named(plant, arguments, message):
    with pytest.raises(dcv.DCVError, match=message):
        result_of(plant()).simulate(**arguments)
