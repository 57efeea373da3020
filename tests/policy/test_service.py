"""Held inputs, parameters, the least violation, the fallback, explanations and saved states."""

import copy
import dataclasses
import functools
import pickle
import warnings

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import DCVError, Status
from dcvframe.learning.structure import ControlStructure
from dcvframe.policy.policy import changed
from support import estimating, integrator_plant, linear_dcv, scenario_from

QUIET = {"workers": 1, "report": False, "tracking": False, "baseline": "none"}


def mixer(manual=False, **changes):
    """Two valves fill a tank that leaks. Each costs alike, so they share the work."""
    parts = {
        "states": [dcv.State("level", initial=(0.5, 1.5))],
        "inputs": [dcv.Input("a", bounds=(0, 2), manual=manual), dcv.Input("b", bounds=(0, 2))],
        "parameters": [dcv.Parameter("top", 1.6, within=(1.2, 2), unit="m")],
        "horizon": dcv.Horizon("infinite", steps=20),
        "next_state": lambda v: {"level": 0.5 * v.level + 0.5 * (v.a + v.b)},
        "running_cost": lambda v: (v.level - 1) ** 2 + 0.1 * (v.a**2 + v.b**2),
        "constraints": lambda v: {"full": v.level <= v.top},
    }
    return dcv.Plant("mixer", **(parts | changes))


@functools.cache
def _filling(runtime, lookahead):
    law = linear_dcv([[1, 0, 0, 0], [0, 1, 0, 0]], offset=[0.0, 0.0])
    return estimating(mixer(), law, f"safety.lookahead={lookahead}", runtime=runtime)


@pytest.fixture(params=[("numpy", 1), ("numpy", 4), ("compiled", 4)], ids=str)
def filling(request):
    """It asks for 1 of each valve, which would fill the tank to 2."""
    policy = _filling(*request.param)
    policy.reset()
    policy.set(top=1.6)
    return policy


def settled(policy, steps=12, level=1.0, acting=lambda u: u, **options):
    applied = None
    for _ in range(steps):
        decision = policy.step([level], applied, **options)
        applied = acting(decision.u)
        level = 0.5 * level + 0.5 * sum(applied)
    return level, decision


def test_the_filter_keeps_a_limit_with_the_input_that_is_not_held(filling):
    level, decision = settled(filling, held={"a": 1.4})
    assert (decision.u[0], decision.held, decision.status) == (1.4, ("a",), Status.INPUT_HELD)
    assert [level, decision.u[1]] == pytest.approx([1.6, 0.2], abs=1e-3)
    assert filling.step([level]).held == ()


def test_an_input_stays_in_a_narrowed_range(filling):
    level, decision = settled(filling, held={"b": (-1, 0.3)})
    assert [level, *decision.u] == pytest.approx([1.3, 1, 0.3], abs=1e-3)


def test_a_valve_that_does_not_follow_is_named_and_made_up_for(filling):
    level, decision = settled(filling, 20, acting=lambda u: [1.4, u[1]])
    assert (decision.held, decision.status) == (("a",), Status.NOT_FOLLOWING)
    assert level == pytest.approx(1.6, abs=1e-3)
    assert decision.u[0] == pytest.approx(0.8, abs=0.01)  # it is still asked for its part
    assert filling.step([level], decision.u).held == ()


@pytest.mark.parametrize(
    ("held", "message"),
    [({"c": 1}, "'c'"), ({"a": np.nan}, "is held at"), ({"a": (2, 1)}, "low"), ([1], "by name")],
)
def test_a_wrong_hold_is_refused_and_changes_nothing(held, message):
    policy = _filling("numpy", 1)
    before = policy.state()
    with pytest.raises(DCVError, match=message):
        policy.step([1], held=held)
    assert policy.state() == before


def test_a_parameter_moves_its_limit_and_outlasts_a_reset(filling):
    assert [each.name for each in filling.ports.measurements] == ["level"]
    assert settled(filling)[0] == pytest.approx(1.6, abs=1e-3)
    filling.set(top=1.3)
    assert settled(filling, level=1.6)[0] == pytest.approx(1.3, abs=1e-3)
    filling.reset()
    assert filling.parameters == {"top": 1.3}
    filling.step({"level": 1, "top": 1.9})
    assert filling.parameters == {"top": 1.9}


@pytest.mark.parametrize("values", [{"top": 2.1}, {"top": np.nan}, {"top": "1.5"}, {"tip": 1.5}])
def test_a_wrong_parameter_is_refused_and_changes_nothing(values):
    policy = _filling("numpy", 1)
    before = policy.parameters
    with pytest.raises(DCVError, match="'top'"):
        policy.set(**values)
    assert policy.parameters == before


def test_an_unknown_name_in_a_step_warns_once():
    policy = copy.copy(_filling("numpy", 1))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(3):
            policy.step({"level": 1, "purity": 37})
    assert ["'purity'" in str(each.message) for each in said] == [True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": [dcv.Parameter("top", 3, within=(1, 2))]}, "has the value 3"),
        ({"parameters": [dcv.Parameter("top", 1, within=(1, 1))]}, "the lower first"),
        ({"parameters": [dcv.Parameter("level", 1, within=(0, 2))]}, "declared 2 times"),
        ({"constraints": lambda v: {"c": dcv.Soft(v.a <= 1, weight=v.level)}}, "has the weight"),
        ({"constraints": lambda v: {"c": dcv.Soft(v.a <= 1, weight=v.top - 1.5)}}, "the weight"),
        ({"constraints": lambda v: {"c": dcv.Hard(v.a <= 1, priority=0)}}, "has the priority"),
        ({"manual": "yes"}, "True or False"),
    ],
)
def test_wrong_declarations_are_refused(changes, message):
    with pytest.raises(DCVError, match=message):
        mixer(**changes)


def test_a_parameter_can_be_the_weight_of_a_soft_limit():
    soft = {"constraints": lambda v: {"c": dcv.Soft(v.level <= 1, weight=2 * v.top)}}
    plant = mixer(**soft, running_cost=lambda v: 0)
    assert float(plant.running_cost([1.5], [0, 0], [1.3])) == pytest.approx(1.3)


def test_a_plant_with_parameters_lends_its_declarations_to_another():
    plant = mixer()
    lent = {name: getattr(plant, name) for name in ("disturbances", "measurements", "parameters")}
    assert mixer(**lent) == plant


@pytest.mark.parametrize("lookahead", [1, 4])
@pytest.mark.parametrize("priority", [1, 3])
def test_with_no_safe_input_the_violations_are_least_by_their_priorities(lookahead, priority):
    """The least of ratio · (x + gap)² + (gap − x)², where x is a quarter of the input."""

    def constraints(v):
        return {"high": dcv.Hard(v.x <= -v.gap, priority=priority), "low": v.x >= v.gap}

    plant = integrator_plant(
        constraints=constraints, parameters=[dcv.Parameter("gap", 0.1, within=(0, 0.3))]
    )
    policy = estimating(
        plant, linear_dcv([1, 0, 0], offset=-0.5), f"safety.lookahead={lookahead}", runtime="numpy"
    )
    guard = policy.law.prediction
    ratio = (priority * guard.sizes[1] / guard.sizes[0]) ** 2
    for gap in np.linspace(0.02, 0.3, 8):
        policy.reset()
        policy.set(gap=gap)
        decision = policy.step([0.0])
        assert decision.status is Status.NO_SAFE_INPUT
        assert 0.25 * decision.u[0] == pytest.approx(gap * (1 - ratio) / (1 + ratio), abs=2e-3)


def test_an_explanation_has_the_active_limit_the_wanted_input_and_the_course(filling):
    _, decision = settled(filling)
    state = filling.state()
    settled(filling, level=1.6, held={"a": 0})  # it is of its own step, whatever came later
    later = filling.state()
    for own in (decision, pickle.loads(pickle.dumps(decision)), copy.deepcopy(decision)):
        explained = own.explain()
        assert explained.wanted == pytest.approx({"a": 1, "b": 1})
        assert explained.inputs == pytest.approx({"a": 0.8, "b": 0.8}, abs=1e-3)
        [limit] = explained.limits
        assert (limit.name, limit.room) == ("full", pytest.approx(0, abs=1e-3))
        assert explained.course["level"][0] == pytest.approx(1.6, abs=1e-3)
        assert "'full' is active" in str(explained)
    assert state != filling.state() == later
    filling.reset()
    assert not filling.step([0.0], held={"a": 0}).explain().limits


def test_a_restored_policy_goes_on_as_the_saved_one(filling):
    filling.set(top=1.4)
    level, _ = settled(filling, 3)
    other = dcv.Policy(filling.law, filling.runtime)
    other.restore(filling.state())
    assert other.parameters == {"top": 1.4}
    assert other.step([level]).u == pytest.approx(filling.step([level]).u, abs=1e-9)


def test_a_damaged_or_foreign_state_is_refused_and_changes_nothing():
    policy, other = _filling("numpy", 1), _filling("numpy", 4)
    state = policy.state()
    wrong = {
        "damaged": state[:-1] + bytes([state[-1] ^ 1]),
        "cut short": state[:-8],
        "not written": b"",
        "version 2": state[:4] + b"\2" + state[5:],
        "another policy": other.state(),
        "not str": "state",
    }
    for message, each in wrong.items():
        with pytest.raises(DCVError, match=message):
            policy.restore(each)
    assert policy.state() == state


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixer")
    few = {"dataset": {"scenarios": 24}, "evaluation": {"scenarios": 4, "stress": False, "runs": 0}}
    plant = mixer(manual=True)
    result = dcv.design(plant, folder=folder, **few, **QUIET)
    assert result.policy.parameters == {"top": 1.6}  # and not those of its last test scenario
    return plant, dcv.load_policy(folder / "policy")


@pytest.mark.parametrize("value", [0.35, 0.6])
def test_a_design_learns_to_make_up_for_an_input_in_manual(designed, value):
    """At rest, (a + b - 1)² + 0.1 b² is least at b = (1 - a) / 1.1."""
    _, policy = designed
    policy.reset()
    level, decision = settled(policy, held={"a": value})
    assert (decision.status, decision.held) == (Status.ROOT, ("a",))
    assert decision.u == pytest.approx([value, (1 - value) / 1.1], abs=0.01)
    assert policy.step([level], held={"b": 0.5}).status is Status.INPUT_HELD


def test_far_outside_its_data_a_policy_steers_back_and_says_so(designed):
    _, policy = designed
    policy.reset()
    decisions = [policy.step([-5.0])]
    assert decisions[0].fallback
    assert decisions[0].status is Status.MODEL_MISMATCH  # which ranks above OUTSIDE_DATA
    assert decisions[0].u == pytest.approx([2, 2])
    policy.reset()
    level, decision = settled(policy, level=-5.0)
    assert not decision.fallback
    assert level == pytest.approx(1 / 1.05, abs=0.01)


def test_the_fallback_stabilises_where_the_law_would_not():
    """x' = x / 2 + u. The law saturates, as a network does, and then lets the plant run away."""
    plant = integrator_plant(
        ode=lambda v: {"x": v.x / 2 + v.u}, inputs=[dcv.Input("u", bounds=(-40, 40))]
    )
    weights = np.array([[0, 1.0]]), np.array([[0.05]])
    network = dcv.Network(weights, (np.zeros(1), np.zeros(1)), np.array([[1.0, 0]]), "tanh")
    plain = estimating(plant, dcv.NetworkDCV(network, positive_gain=True), runtime="numpy")
    features = dataclasses.replace(plain.law.features, coverage=None)
    ends = []
    for fallback in (fallback_for(plant), None):
        policy = dcv.Policy(changed(plain, features=features, fallback=fallback).law, "numpy")
        run = dcv.simulate(plant, scenario_from(plant, 6), lambda _, x, p=policy: p.step(x).u)[0]
        ends.append(abs(run.x[-1, 0]))
    assert ends[0] < 0.01 < 10 < ends[1]


def fallback_for(plant):

    window, y = dcv.Window.of(plant), np.linspace(-1, 1, 21)[:, None]
    samples = dcv.Samples.of([dcv.Recording(y, -y, np.zeros(21), 0)], window)
    return ControlStructure(plant, window).around(samples).fallback
