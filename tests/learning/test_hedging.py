"""Descent on the real loop: at a risk, and with errors of the model."""

from dataclasses import replace
from statistics import NormalDist
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.app.config import compose
from dcvframe.app.job import execute
from dcvframe.app.settings import build_setup
from dcvframe.execution.workers import Workers
from dcvframe.learning.hedging import Hedging, settles
from dcvframe.learning.improvement import Improvement
from dcvframe.learning.validation import Validation
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.loop.batch import ClosedLoop
from dcvframe.loop.step import Objective, Penalty
from dcvframe.plant.scenarios import calmed
from dcvframe.policy.hedge import Hedge
from dcvframe.policy.policy import changed
from dcvframe.report.findings import findings
from dcvframe.report.grades import Fitness
from dcvframe.report.law_figure import laws
from deployed import disagreement
from support import (
    QUICK,
    estimating,
    integrator_plant,
    linear_dcv,
    linear_quadratic,
    policy_of,
    scenario_from,
)

DESCENDING = [*QUICK, "refinement.tuning=true", "baseline=none", "tracking.enabled=false"]


@pytest.fixture(scope="module")
def at_a_risk(tmp_path_factory):
    """The level is wanted at its limit, and its only sensor has an unknown bias."""
    plant = dcv.Plant(
        "biased",
        states=[dcv.State("level", initial=(-1, 0.5), bounds=(-9, 1))],
        inputs=[dcv.Input("flow", bounds=(-3, 3))],
        measurements=[dcv.Measurement("level", bias=dcv.Normal(0, 0.1))],
        horizon=dcv.Horizon("fixed", steps=4),
        next_state=lambda v: {"level": v.level + v.flow},
        running_cost=lambda v: (2 - v.level) ** 2 + v.flow**2 / 100,
    )
    more = ["risk=0.1", "evaluation.runs=2000", "evaluation.mpc=false", "refinement.scenarios=32"]
    folder = f"hydra.run.dir={tmp_path_factory.mktemp('risk')}"
    return dcv.run(plant, [*DESCENDING, *more, folder, "refinement.target_gap=1"])


def test_the_law_learns_the_margin_that_its_risk_calls_for(at_a_risk):
    """The worst case takes three deviations, and the risk 1.28."""
    run = at_a_risk.simulate(x0={"level": -0.2}, noise={"level": 0}).to_frame()
    assert 0.1 * -NormalDist().inv_cdf(0.1) < 1 - run["level"].max() < 0.25
    found = at_a_risk.metrics["verification"]
    assert 0.005 < found["broken"] / found["runs"] < 0.1


@pytest.mark.parametrize(
    ("factor", "fitness"), [(2, Fitness.FIT), (1, Fitness.CARE), (0.5, Fitness.UNFIT)]
)
def test_the_verdict_holds_the_broken_runs_to_the_risk(at_a_risk, factor, fitness):
    found = at_a_risk.metrics["verification"]
    risk = {"risk_percent": factor * 100 * found["broken"] / found["runs"]}
    graded = findings(at_a_risk.metrics | {"verification": found | risk})
    assert [each.fitness for each in graded if each.check == "runs"] == [fitness]
    assert not any(each.check == "level bounds" for each in graded)


def test_a_stored_hedge_keeps_its_risk_and_runs_alike_in_every_form(at_a_risk):
    policy = dcv.load_policy(folder := at_a_risk.folder / "policy")
    assert policy.law.hedge.last.any()
    assert disagreement(policy.law, [np.array([[-0.5], [0.7], [0.8], [0.8]])]) < 1e-9
    tests = {"scenarios": 2, "stress": False, "mpc": False}
    again = dcv.evaluate(folder, runs=64, evaluation=tests, report=False, tracking=False)
    assert again.metrics["verification"]["risk_percent"] == 10


def test_too_few_runs_to_show_a_risk_do_not_clear_a_law_with_no_hedge(monkeypatch):
    """The noise seldom takes the cheaper law past its limit, and never in validation."""
    monkeypatch.setattr(Validation, "_count", lambda *_: 4)
    plant = integrator_plant(
        states=[dcv.State("x", initial=(-1, 0), bounds=(-9, 0.12))],
        measurements=[dcv.Measurement("x", noise=0.1)],
        horizon=dcv.Horizon("fixed", steps=8, dt=0.5),
    )
    more = "risk=0.001", "safety=none", "evaluation.mpc=false", "refinement.target_gap=0"
    result = dcv.run(plant, [*DESCENDING, *more])
    first, *_, hedged = result.metrics["validation"]["moves"][:3]
    assert first["scaled_violation"] == 0
    assert first["loss_percent"] < hedged["loss_percent"]
    assert result.policy.law.hedge


def test_a_law_that_is_to_keep_a_risk_is_not_credited_with_what_its_filter_mends(monkeypatch):
    """Without descent it cannot learn that, and the filter is all that it has."""
    monkeypatch.setattr(Improvement, "_improve", lambda _: "only the first law is wanted")
    plant = integrator_plant(
        measurements=[dcv.Measurement("x", noise=1e-4)],
        running_cost=lambda v: (v.x - 3) ** 2 + v.u**2,
        constraints=lambda v: {"top": v.x <= 1},
    )
    poor = *DESCENDING, "risk=0.01", "model.epochs=3", "evaluation.mpc=false"
    alone, filtered = (
        dcv.run(plant, [*poor, f"refinement.tuning={each}"]).metrics["validation"]["moves"][0]
        for each in ("true", "false")
    )
    assert filtered["scaled_violation"] < 1e-3 < alone["scaled_violation"]


@pytest.mark.parametrize(("risk", "lacking"), [(0.02, 0.094), (0.2, 0), (None, 0)])
def test_the_shortfall_is_the_margin_that_would_keep_a_risk_with_room(risk, lacking):
    """Of 1,000 runs, 100 are broken by 0.001 to 0.1. A risk of 2 % allows 12, and half is 6."""
    runs = [{"top": each / 1000} for each in range(1, 101)] + [{}] * 900
    validation = Validation.__new__(Validation)
    vars(validation).update(risk=risk, _others=runs, _lost=np.zeros(1000, bool))
    validation.reference = SimpleNamespace(scenarios=())
    trial = SimpleNamespace(violations=runs, performance=SimpleNamespace(runs=()))
    assert validation.shortfall(trial) == lacking


def test_a_descent_that_ruins_the_loop_is_followed_by_a_gentler_one(monkeypatch):
    boldness = []

    def descended(hedging, policy, prices, stage, trainer):
        boldness.append(stage.boldness)
        last = policy.law.hedge.last + 0.3 * (len(boldness) == 1)
        return changed(policy, hedge=replace(policy.law.hedge, last=last)), prices

    monkeypatch.setattr(Hedging, "descended", descended)
    plant = integrator_plant(measurements=[dcv.Measurement("x", noise=0.1)])
    result = dcv.run(plant, [*DESCENDING, "evaluation.mpc=false", "refinement.target_gap=0"])
    assert boldness[:2] == [1, 0.25]
    assert result.metrics["policy"]["gap_percent"] < 20


@pytest.mark.parametrize("weight", [-100, 100])
def test_no_tuning_of_the_estimator_stops_it_from_removing_an_offset(weight):
    """A valve that is off by 0.4 would hold this law's state at 0.4."""
    plant = integrator_plant()
    policy = estimating(plant, linear_dcv([1, 0.5]), offset_free=True)
    tuned = replace(policy.law.observer, tuning=np.array([[0.0, 0], [0, weight]]))
    calm = calmed(plant, 400, scenario_from(plant, 0.5))
    run = run_closed_loop(plant, changed(policy, observer=tuned), calm, 0.1)
    assert abs(run.trajectory.x[-1, 0]) < 1e-4


def test_exact_readings_call_for_no_wide_margin():
    """The first step shows the leak, and from then on the level can be at its limit."""
    plant = dcv.Plant(
        "leaking",
        states=[dcv.State("level", initial=(-1, 0), bounds=(-9, 1))],
        inputs=[dcv.Input("flow", bounds=(0, 0.6))],
        disturbances=[dcv.Disturbance("leak", values=(0.1, 0.2))],
        horizon=dcv.Horizon("fixed", steps=10),
        next_state=lambda v: {"level": v.level + v.flow - v.leak},
        running_cost=lambda v: 2 - v.level + v.flow**2 / 10,
    )
    result = dcv.run(plant, [*DESCENDING, "safety=none", "evaluation.mpc=false"])
    assert "real loop" in result.metrics["validation"]["moves"][-1]["move"]
    assert result.metrics["policy"]["worst_violation"] == 0
    assert result.metrics["policy"]["gap_percent"] < 0.5  # the margins for noise cost 0.9


def test_a_design_for_a_dead_time_stays_stable_where_the_exact_one_does_not():
    """With cheap inputs the optimum is nearly deadbeat, which one step of delay makes cycle."""
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2), delay=(0, 2))],
        horizon=dcv.Horizon("infinite", steps=12, dt=1),
        running_cost=lambda v: v.x**2 + v.u**2 / 100,
    )
    more = "report=true", "refinement.target_gap=200", "model.hidden=null"
    result = dcv.run(plant, [*DESCENDING, *more])
    hedged, plain = (result.metrics["robustness"][each] for each in ("with", "without"))
    tolerated = [each["tolerances"]["errors"]["dead_time"]["stable"] for each in (hedged, plain)]
    assert tolerated[0] > 1.8
    assert tolerated[1] < 1.5
    assert plain["gap_percent"] < hedged["gap_percent"]
    assert hedged["dearer_percent"] < plain["dearer_percent"] / 2
    assert hedged["gap_percent"] > 100
    assert result.metrics["verdict"] == "USE WITH CARE"
    assert "The price of robustness" in result.report.read_text()


@pytest.mark.parametrize(("noise", "is_hedged"), [(0, False), (0.1, True)])
def test_a_preview_alone_calls_for_no_hedge(noise, is_hedged):
    load = dcv.Disturbance("load", values=dcv.Steps((0, 1), every=3), measured=True, preview=2)
    plant = integrator_plant(
        disturbances=[load],
        measurements=[dcv.Measurement("x", noise=noise), dcv.Measurement("load")],
        ode=lambda v: {"x": v.u + v.load},
    )
    structure = build_setup(compose(["name=preview"])[0], plant).structure
    assert (structure.is_estimated, structure.is_hedged) == (True, is_hedged)


@pytest.mark.parametrize(("gain", "expected"), [(1, True), (4, False)])
def test_a_loop_must_settle_with_errors_only_if_it_does_without_them(gain, expected):
    """With u = −2 gain x and steps of 0.25, a gain of 4 turns x into −x."""
    plant = integrator_plant()
    policy, starts = policy_of(plant, linear_dcv([1, gain])), [scenario_from(plant, 0.2)]
    assert settles(plant, policy, starts, Workers()) == expected


def test_late_moves_of_a_small_cycle_cost_their_size():
    plant, none = integrator_plant(), np.zeros(0)
    rows = ca.Function("none", [ca.SX.sym("z")], [ca.SX(0, 1)])
    loop = ClosedLoop(plant, policy_of(plant, linear_dcv([1, 4])).law, penalty=Penalty(rows, rows))
    plain, priced = (
        loop.totals([scenario_from(plant, 0.01)], objective=each)["objective"][0]
        for each in (Objective(none, none, none, moves=2, settled=step) for step in (np.inf, 20))
    )
    assert priced - plain == pytest.approx(10 * 2 * 20 * 0.04, rel=1e-3)


def test_the_figure_of_a_hedged_law_shows_its_dcv(tmp_path):
    noisy = [dcv.Measurement(name, noise=0.01) for name in "pq"]
    quick = ["name=hedged", *QUICK, "baseline=none", "evaluation.mpc=false"]
    setup = build_setup(compose(quick)[0], linear_quadratic(measurements=noisy))
    result, outcome = execute(setup, tmp_path / "run")
    law, rng = result.policy.law, np.random.default_rng(0)
    hedged = changed(result.policy, hedge=Hedge.idle(law.features, np.ones(2), 10, rng))
    samples = dcv.load_dataset(result.folder / "dataset").samples
    plain, own = (
        laws(replace(outcome, policies={"policy": each}), samples).axes[1].collections[0]
        for each in (result.policy, hedged)
    )
    assert np.ptp(plain.get_array()) > 0
    np.testing.assert_array_equal(own.get_array(), plain.get_array())
