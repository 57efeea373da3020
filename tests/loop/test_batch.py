"""The compiled closed loop on random small plants of each kind, under random laws."""

import dataclasses
import functools
import logging
import zlib

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution.workers import Workers
from dcvframe.learning.rollout_design import design_rollout
from dcvframe.loop import runs as all_runs
from dcvframe.loop.accurate import WithoutPreview
from dcvframe.loop.batch import ClosedLoop, objectives
from dcvframe.loop.step import Objective, Penalty
from dcvframe.policy.engines import say_slow
from dcvframe.policy.policy import changed
from dcvframe.safety.soft_limits import design_soft_limits
from support import estimating, integrator_plant, linear_dcv, policy_of, setup, surrounded

run_all = functools.partial(all_runs.run_all, accurate=False)
KINDS = (
    *("smooth", "discrete", "stiff", "large", "free", "previews", "dead_time", "values"),
    *("table", "soft", "heads", "search", "estimator", "filter"),
)
# A gradient holds the Jacobians fixed, so it is exact where those in the policy are constant.
LINEAR = "estimator", "filter", "soft", "dead_time"


def random_plant(kind, rng):
    n = 24 if kind == "large" else 3
    a = rng.normal(size=(n, n)) / (2 * np.sqrt(n)) - np.eye(n)
    a[-1, -1] -= 3000 * (kind == "stiff")
    b, weights = rng.uniform(0.5, 1, (n, 2)), rng.uniform(0.5, 2, n)
    grid = np.linspace(-4, 4, 9)
    bent = ca.interpolant("bent", "linear", [grid], rng.normal(size=9))
    bent = bent if kind == "table" else (lambda x: 0) if kind in LINEAR else ca.sin

    def rates(v):
        return ca.DM(a) @ v.x + ca.DM(b) @ ca.vertcat(v.u, v.w) + 0.3 * bent(v.x[0]) + v.d

    parts = {
        "states": [dcv.State("x", size=n, initial=(-1, 0.2))],
        "inputs": [
            dcv.Input("u", bounds=(-2, 2), delay=2 * (kind == "dead_time")),
            dcv.Input("w", **{"values": (-1, 0, 1)} if kind == "values" else {"bounds": (-1, 1)}),
        ],
        "disturbances": [dcv.Disturbance("d", values=(-0.2, 0.2), measured=True)],
        "horizon": dcv.Horizon("fixed", steps=10, dt=0.2),
        "ode": lambda v: {"x": rates(v)},
        "running_cost": lambda v: ca.dot(ca.DM(weights), v.x**2) + v.u**2 + v.w**2,
        "terminal_cost": lambda v: v.x[0] ** 2,
        "constraints": lambda v: {"limit": v.x[0] <= 0.25},
    }
    if kind == "discrete":
        parts |= {"ode": None, "next_state": lambda v: {"x": v.x + 0.2 * rates(v)}}
    if kind == "free":
        parts["states"] = [*parts["states"], dcv.State("left", initial=(0.8, 1.2))]
        parts |= {"horizon": dcv.Horizon("free", steps=10, dt=0.2), "stop": lambda v: v.left <= 0}
        parts["ode"] = lambda v: {"x": rates(v), "left": -1 + 0.2 * ca.sin(v.x[1])}
    if kind == "previews":
        course = dcv.Steps((-0.5, 0.5), every=3)
        parts["disturbances"] = [dcv.Disturbance("d", values=course, measured=True, preview=3)]
    if kind == "soft":
        parts["constraints"] = lambda v: {"limit": dcv.Soft(v.u + v.x[0] <= -0.3, weight=500)}
    if kind in ("estimator", "filter"):
        parts["disturbances"] = [dcv.Disturbance("d", values=dcv.Drift((-0.2, 0.2), std=0.01))]
        parts["measurements"] = [
            dcv.Measurement("first", value=lambda v: v.x[0], noise=0.01),
            dcv.Measurement("second", value=lambda v: v.x[1], noise=0.01, every=2, delay=1),
            dcv.Measurement("third", value=lambda v: v.x[2], noise=0.01),
        ]
    return dcv.Plant(kind, **parts)


def random_network(rng, features, outputs, *, reads_input=False):
    first = rng.normal(size=(6, features.size)) / np.sqrt(features.size)
    first[:, :2] *= 0.3 * reads_input
    weights = first, rng.normal(size=(outputs, 6)) / 5
    biases = rng.normal(size=6) / 3, np.zeros(outputs)
    return dcv.Network(weights, biases, np.zeros((outputs, features.size)))


def random_policy(kind, plant, rng):
    """Its inputs tend to be high, so that it runs into the limit."""
    guarded = "safety.lookahead=4" if kind == "filter" else "safety=none"
    build = estimating if kind in ("estimator", "filter", "dead_time") else surrounded
    policy = build(plant, None, guarded)
    features, parts = policy.law.features, {}
    h = random_network(rng, features, 2, reads_input=kind == "search")
    biases = h.biases[0], np.full(2, -0.3)
    fitted = dcv.NetworkDCV(
        dataclasses.replace(h, biases=biases, shortcut=np.eye(2, features.size)), positive_gain=True
    )
    y, u = rng.uniform(-1, 1, (50, features.window.n_y)), rng.uniform(-1, 1, (50, 2))
    samples = dcv.Samples.of([dcv.Recording(y, u, rng.random(50), 0)], features.window)
    if kind in ("heads", "values"):
        networks = random_network(rng, features, 9), random_network(rng, features, 1)
        fitted = dcv.BranchDCV(*networks, 3, 0.0, 1.0)
        parts["rollout"] = design_rollout(plant, features, samples)
    if kind == "soft":
        parts["soft_limits"] = design_soft_limits(plant, features, samples)
    return changed(policy, dcv=fitted, solver=setup().online_solver, **parts)


def example(kind, seed):
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    plant = random_plant(kind, rng)
    return plant, random_policy(kind, plant, rng), dcv.draw_scenarios(plant, 6, "random", seed, "")


def costs(loop, weights, scenarios, objective=None):
    return objectives(loop.totals(scenarios, weights=weights, objective=objective))


def check_gradient(loop, weights, scenarios, objective=None):
    rng, (totals, gradient) = np.random.default_rng(0), loop.gradient(weights, scenarios, objective)
    assert np.isfinite(objectives(totals)).all()
    for _ in range(3):
        change = {name: rng.normal(size=each.shape) for name, each in weights.items()}
        above, below = (
            costs(loop, {n: weights[n] + e * change[n] for n in weights}, scenarios, objective)
            for e in (1e-7, -1e-7)
        )
        difference = (above - below).mean() / 2e-7
        assert abs(difference) > 1e-3
        derivative = sum(np.sum(gradient[name] * change[name]) for name in weights)
        assert derivative == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.acceptance) for s in (1, 2))]
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_runs_are_the_accurate_ones_and_the_gradient_that_of_differences(kind, seed):
    plant, policy, scenarios = example(kind, seed)
    runs = run_all(plant, policy, scenarios, Workers())
    in_numpy = dcv.Policy(policy.law, "numpy")
    for run, exact in zip(runs, run_all(plant, in_numpy, scenarios, Workers()), strict=True):
        assert np.isnan(run.step_seconds) and exact.step_seconds > 0  # noqa: PT018 (two simulators)
        assert run.finished
        assert run.statuses == exact.statuses
        assert run.cost == pytest.approx(exact.cost, rel=1e-7)
        assert run.violations == pytest.approx(exact.violations, abs=1e-7)
        np.testing.assert_allclose(run.trajectory.t, exact.trajectory.t, atol=1e-7)
        np.testing.assert_allclose(run.trajectory.x, exact.trajectory.x, atol=1e-7)
        np.testing.assert_allclose(run.estimates, exact.estimates, atol=1e-7)
    if kind == "filter":
        assert sum(run.statuses.count(dcv.Status.FILTERED) for run in runs) > 5
    if kind in ("soft", "heads"):
        without = run_all(
            plant, changed(policy, soft_limits=None, rollout=None), scenarios, Workers()
        )
        assert [run.cost for run in without] != pytest.approx([run.cost for run in runs])
    # At the kink of a soft limit, a difference would measure the integrator's usual error.
    finer = {"tolerance": 1e-12} if kind == "soft" else {}
    check_gradient(ClosedLoop(plant, policy.law, **finer), policy.law.arithmetic.weights, scenarios)


def test_a_penalty_counts_each_violation_and_a_large_one_ends_the_run():
    plant, policy, scenarios = example("smooth", 0)
    z, u, z_next = ca.SX.sym("z", 4), ca.SX.sym("u", 2), ca.SX.sym("z_next", 4)
    x, d = ca.SX.sym("x", 3), ca.SX.sym("d")
    rows = ca.Function("a", [z, u, z_next], [z_next[0] - 0.25]), ca.Function("b", [x, d], [x[1]])
    runs, weights = run_all(plant, policy, scenarios, Workers()), policy.law.arithmetic.weights
    amounts = [np.append(r.trajectory.x[1:, 0] - 0.25, r.trajectory.x[-1, 1]).clip(0) for r in runs]
    loop = ClosedLoop(plant, policy.law, penalty=Penalty(*rows))
    objective = Objective(np.array([7.0, 7.0]), np.full(2, 1e-4), np.zeros(2))
    expected = [run.cost + 7 * each.sum() for run, each in zip(runs, amounts, strict=True)]
    within = np.max(amounts, axis=1) < 1
    assert np.max(amounts, axis=1)[within].max() > 0
    found = costs(loop, weights, scenarios, objective)
    assert found[within] == pytest.approx(np.array(expected)[within], abs=7 * 11e-4)
    check_gradient(loop, weights, scenarios, objective._replace(widths=np.full(2, 0.05)))

    far = ca.Function("a", [z, u, z_next], [z_next[0] + 50]), rows[1]
    totals = ClosedLoop(plant, policy.law, penalty=Penalty(*far)).totals(
        scenarios, objective=objective
    )
    assert (totals["done"] == 1).all()
    assert (totals["objective"] > 7 * 49).all()


def test_a_runs_gradient_is_cut_back_and_its_late_inputs_count_only_through_the_state():
    plant, policy, scenarios = example("smooth", 0)
    loop, weights, none = ClosedLoop(plant, policy.law), policy.law.arithmetic.weights, np.zeros(0)

    def flat(scenarios, **changes):
        gradient = loop.gradient(weights, scenarios, Objective(none, none, none, **changes))[1]
        return np.concatenate([each.ravel() for each in gradient.values()])

    alone = np.array([flat([each]) for each in scenarios])
    norms = np.linalg.norm(alone, axis=1, keepdims=True)
    cut = alone * np.minimum(1, np.median(norms) / norms)
    np.testing.assert_allclose(flat(scenarios, longest=np.median(norms)), cut.mean(0), atol=1e-12)

    # Only the first input learns: the derivative of a run that other weights begin.
    [first], change = scenarios[:1], {n: np.ones_like(each) for n, each in weights.items()}

    def cost(size):
        moved = policy.law.arithmetic.with_weights(
            {n: weights[n] + size * change[n] for n in weights}
        )
        head = changed(policy, dcv=moved)
        policy.reset()
        y = dcv.readings(plant, first, first.x0[None])[0]

        def law(step, x):
            own = policy.step(dcv.readings(plant, first, x[None], step)[0]).u
            return own if step else head.step(y).u

        return dcv.simulate(plant, first, law)[0].cost

    assert flat([first], steps=1).sum() == pytest.approx(
        (cost(1e-4) - cost(-1e-4)) / 2e-4, rel=1e-3
    )


def test_the_results_do_not_depend_on_the_threads():
    plant, policy, _ = example("stiff", 0)
    scenarios, weights = (
        dcv.draw_scenarios(plant, 150, "random", 0, ""),
        policy.law.arithmetic.weights,
    )
    one, three = (ClosedLoop(plant, policy.law, threads=n) for n in (1, 3))
    assert costs(one, weights, scenarios).tolist() == costs(three, weights, scenarios).tolist()
    assert costs(one, weights, scenarios[70:71]) == costs(one, weights, scenarios)[70]
    first, second = (each.gradient(weights, scenarios[:40])[1] for each in (one, three))
    assert all((first[name] == second[name]).all() for name in weights)


@pytest.mark.parametrize(("kind", "offset"), [("previews", 0), ("dead_time", 0.05)])
def test_withheld_previews_and_offsets_of_the_actuators_are_data(kind, offset):
    plant, policy, scenarios = example(kind, 0)
    plain, quick, exact = (
        [run.cost for run in run_all(plant, each, scenarios, Workers(), amount, accurate=accurate)]
        for each, amount, accurate in [
            (policy, 0, False),
            *((WithoutPreview(policy), offset, accurate) for accurate in (False, True)),
        ]
    )
    assert quick == pytest.approx(exact, rel=1e-7)
    assert quick != pytest.approx(plain, rel=1e-4)


def test_a_run_that_escapes_or_never_stops_is_not_finished():
    escaping = integrator_plant(
        states=[dcv.State("x", initial=2)], ode=lambda v: {"x": v.x**3 + v.u}
    )
    endless = integrator_plant(
        horizon=dcv.Horizon("free", steps=5, dt=0.1), stop=lambda v: v.x >= 9
    )
    for plant in (escaping, endless):
        policy, scenarios = (
            policy_of(plant, linear_dcv([1, 0])),
            dcv.draw_scenarios(plant, 1, "random", 0, ""),
        )
        [run] = run_all(plant, policy, scenarios, Workers())
        assert run.cost == np.inf
        assert costs(ClosedLoop(plant, policy.law), {}, scenarios) == np.inf


@pytest.mark.parametrize("force", [0.1, 0.5])
def test_dry_friction_gives_the_true_motion(force):
    """The block slides to rest in half a second. Then it sticks, unless the force is the larger."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=-0.5 * (force + 0.3))],
        horizon=dcv.Horizon("fixed", steps=5, dt=0.3),
        ode=lambda v: {"x": v.u - 0.3 * ca.sign(v.x)},
    )
    loop = ClosedLoop(plant, policy_of(plant, linear_dcv([1, 0, 0], -force / 2)).law)
    [batch] = loop.batches(dcv.draw_scenarios(plant, 1, "random", 0, ""), rows=True)
    [done] = batch.totals["done"].astype(int)
    assert done == 5
    t = 0.3 * np.arange(1, 1 + done) - 0.5
    exact = t * np.maximum(force - 0.3 * np.sign(t), 0)
    assert batch.rows["x"][:done, 0] == pytest.approx(exact, abs=1e-4)  # the jump is a ramp


def test_without_a_compiler_the_same_call_works_and_says_once_what_that_costs(monkeypatch, caplog):
    plant = integrator_plant()
    policy = policy_of(plant, linear_dcv([1, 0.4321]))
    scenarios = dcv.draw_scenarios(plant, 3, "random", 0, "")
    expected = [run.cost for run in run_all(plant, policy, scenarios, Workers())]
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("DCVFRAME_CACHE", "empty")
    monkeypatch.setattr(
        "dcvframe.codegen.library._library", dcv.codegen.library._library.__wrapped__
    )
    say_slow.cache_clear()
    with caplog.at_level(logging.WARNING, "dcvframe"):
        runs = run_all(plant, changed(policy), scenarios, Workers())
    assert [run.cost for run in runs] == pytest.approx(expected)
    [said] = caplog.messages
    assert "times slower" in said
    assert "Install gcc or clang" in said
