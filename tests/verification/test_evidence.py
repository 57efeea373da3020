"""The parts of a verification, against answers that are known."""

import dataclasses

import casadi as ca
import control
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.loop.runs import run_all
from dcvframe.plant.scenarios import Errors
from dcvframe.report.verdict import verdict
from support import (
    QUICK,
    command,
    estimating,
    integrator_plant,
    linear_dcv,
    policy_of,
    scenario_from,
    surrounded,
    write_plant,
)

FEW = {"scenarios": 6, "starts": 2, "stress": False}
QUIET = {"workers": 1, "report": False, "tracking": False}


def test_on_a_linear_plant_the_tolerances_are_the_gain_and_delay_margins():
    plant = dcv.Plant(
        "balance",
        states=[dcv.State("p", initial=(0.01, 0.02)), dcv.State("q", initial=0)],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        horizon=dcv.Horizon("infinite", steps=150, dt=0.1),
        ode=lambda v: {"p": v.q, "q": v.p + v.u},
        running_cost=lambda v: 10 * v.p**2 + v.u**2,
    )
    policy = policy_of(plant, linear_dcv([1, 4, 3]))
    result = dcv.evaluate(policy, plant, runs=64, evaluation=FEW | {"stress": True}, **QUIET)
    found = {
        k: v["stable"] for k, v in result.metrics["verification"]["tolerances"]["errors"].items()
    }

    loop = control.ss([[0, 1], [1, 0]], [[0], [1]], [[4, 3]], 0).sample(0.1)
    _, phase, _, _, crossing, _ = control.stability_margins(loop, method="frd")
    assert 1 + found["gain_up"] == pytest.approx(-1 / loop(-1).real, rel=0.03)
    assert 1 - found["gain_down"] == pytest.approx(-1 / loop(1).real, rel=0.08)
    assert found["dead_time"] * 0.1 == pytest.approx(np.radians(phase) / crossing, rel=0.04)
    # Routh's test of (τ s + 1)(s² − 1) + 3 s + 4 gives τ < 3 / 4; the hold takes some of that.
    assert 0.6 < found["lag"] * 0.1 < 0.75


def test_both_simulators_give_a_late_and_lagging_actuators_mean_output():
    plant = integrator_plant(inputs=[dcv.Input("u", bounds=(-2, 2), initial=0)])
    policy, late = policy_of(plant, linear_dcv([1, 0], -0.5)), Errors(gain=1.2, lag=3, delay=2)
    since = (np.arange(31) - 2).clip(0)
    expected = 1.2 * 0.25 * (since - 3 * (1 - np.exp(-since / 3)))  # the integral of a lag's step
    for accurate in (True, False):
        scenarios = [dataclasses.replace(scenario_from(plant, 0), errors=late)]
        [run] = run_all(plant, policy, scenarios, Workers(), accurate=accurate)
        assert run.trajectory.x[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("broken", [0, 0.08])
def test_starts_from_which_no_input_is_safe_are_counted_apart(broken):
    """x⁺ = 2 x + u can be held from x ≤ 1, which is four starts in five. The weak law holds 0.9."""
    plant = dcv.Plant(
        "runaway",
        states=[dcv.State("x", initial=(0, 1.25))],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        horizon=dcv.Horizon("fixed", steps=20),
        next_state=lambda v: {"x": ca.fmin(2 * v.x + v.u, 3)},
        running_cost=lambda v: v.x**2,
        constraints=lambda v: {"high": v.x <= 2},
    )
    # u = −2 x, which the weak law raises by 2 from x = 0.9 on.
    step = -np.ones((1, 1)) * bool(broken)
    weights, biases = (np.array([[0, 1e4, 0]]), step), (np.array([-9e3]), step[0])
    network = dcv.Network(weights, biases, np.array([[1.0, 2, 0]]), "tanh")
    policy = policy_of(plant, dcv.NetworkDCV(network, positive_gain=True))
    result = dcv.evaluate(policy, plant, runs=1000, evaluation=FEW, **QUIET)
    found = result.metrics["verification"]
    assert found["infeasible"] / 1000 == pytest.approx(0.2, abs=0.05)
    assert found["broken"] / 1000 == pytest.approx(broken, abs=0.04 * bool(broken))
    assert 0.8 * (100 - 125 * broken) < found["least_kept_percent"] < 100 - 100 * broken


def test_the_search_finds_a_corner_that_random_runs_miss():
    """The sum of eight starts passes 7.2 in one run of 240,000."""
    plant = dcv.Plant(
        "sum",
        states=[dcv.State("x", size=8, initial=(0, 1)), dcv.State("total", initial=0)],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        horizon=dcv.Horizon("fixed", steps=2),
        next_state=lambda v: {"x": 0 * v.x, "total": ca.sum1(v.x) + v.u},
        running_cost=lambda v: 1 + v.u**2,
        constraints=lambda v: {"full": v.total <= 7.2},
    )
    policy = policy_of(plant, linear_dcv(np.eye(11)[0]))
    result = dcv.evaluate(policy, plant, runs=1000, evaluation=FEW, **QUIET)
    found = result.metrics["verification"]
    assert (found["broken"], result.verdict) == (0, "USE WITH CARE")
    assert 0.6 < result.simulate(**result.worst_case).violations["full"] <= 0.8


def test_noise_that_the_filters_back_off_lets_through_is_no_fault():
    plant = integrator_plant(
        measurements=[dcv.Measurement("x", noise=0.01)],
        running_cost=lambda v: (v.x - 30) ** 2,
        states=[dcv.State("x", initial=(0.4, 0.5))],
        constraints=lambda v: {"top": v.x <= 0.5},
    )
    policy = surrounded(plant, linear_dcv([1, 0], -1), "safety.sigmas=3")
    found = dcv.evaluate(policy, plant, runs=2000, evaluation=FEW, **QUIET).metrics["verification"]
    assert found["broken"] > 0
    assert found["as_the_filter_allows"]


def test_mpc_excuses_no_loss_where_the_estimator_errs_more_than_it_expects():
    """The policy is tested with a sensor that is off by far more than it was told."""

    def plant(bias):
        return integrator_plant(
            measurements=[dcv.Measurement("x", noise=0.01, value=lambda v: v.x + bias)]
        )

    policy = estimating(plant(0), linear_dcv([1, 0.44]))
    true, false = (
        dcv.evaluate(policy, plant(b), runs=0, evaluation=FEW, **QUIET) for b in (0, 0.3)
    )
    assert (true.verdict, true.metrics["estimator"]["overconfident"]) == ("FIT TO USE", {})
    assert false.metrics["mpc"]["gap_percent"] > 100
    assert false.verdict == "NOT FIT TO USE"
    assert "its estimate of 'x' errs" in str(false)
    assert "Check the sensors' equations" in str(false)
    assert "Check the sensors' equations" not in str(true)


def test_verify_needs_no_plant_file_and_gives_the_verdict_as_its_status():
    result = dcv.run(write_plant(), [*QUICK, "hydra.run.dir=out", "safety.rates={u:1}"])
    few = "evaluation.scenarios=6", "evaluation.stress=false", "workers=1", "tracking.enabled=false"
    done = command("verify", "out/policy", "--runs", "500", "--out", "verified", *few)
    assert (done.returncode, "The plant's file runs" in done.stdout) == (0, False), done.stderr
    assert "none of 500 runs failed" in done.stdout
    page = (result.folder.parent / "verified/report.html").read_text()
    assert (
        page.index("Verdict: FIT TO USE") < page.index("Checklist") < page.index("The worst case")
    )
    wrong = "evaluate", "out/policy", "my_plant.py", "+plant.settings.gain=-1", "report=false", *few
    assert command(*wrong, "--exit-status").returncode == 4

    metrics = result.metrics | {"policy_unfiltered": {"gap_percent": 0.0}}
    metrics["validation"] |= {"reached": False}
    assert "safety filter" in (advice := " ".join(verdict(metrics)))
    assert "Measure" not in advice  # it has no disturbances
