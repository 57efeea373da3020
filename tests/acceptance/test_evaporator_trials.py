"""The evaporator in service: a valve in manual, wrong readings and a limit that is raised."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.execution.workers import Workers
from dcvframe.loop.runs import run_all
from dcvframe.plant.scenarios import stretch
from dcvframe.plant.trajectory import taken_at
from dcvframe.plant.variants import changed, with_inputs, with_ranges
from dcvframe_plugins.plants.evaporator import evaporator

pytestmark = pytest.mark.acceptance
PLANT, STEPS, FROM = evaporator(heater=0.16, condenser=6.84), 300, 50
X0 = np.array([1, 37, 55.0, 250])  # the last is the steam's pressure, if it lags
LOADS = np.tile([10.0, 5, 40, 25, 35], (STEPS, 1))
T2, LABORATORY, STEAM = 2, 3, 1
QUIET = {"seed": 5101, "workers": 1, "baseline": "none", "report": False, "tracking": False}
QUIET |= {"evaluation": {"scenarios": 8, "stress": False, "mpc": False, "runs": 0}}


class Trial(NamedTuple):
    x: np.ndarray
    u: np.ndarray
    cost: float
    statuses: Counter

    def keeps_the_limits(self, purity=35, first=0):
        low, high = self.x[first:].min(axis=0), self.x[first:].max(axis=0)
        return (low >= [0.5, purity, 40]).all() and (high <= [1.5, 100, 80]).all()

    @property
    def steam_moves(self):
        return np.abs(np.diff(self.u[FROM:, STEAM])).mean()


def trial(policy, errors=0, options=lambda step: {}, seed=0, real=PLANT):
    """The cost is the mean from step 50 on, without the level's term."""
    rng, sigmas = np.random.default_rng(seed), [each.noise for each in PLANT.measurements]
    noise = rng.normal(0, sigmas, (STEPS, 5)) + errors
    shown = taken_at(PLANT, np.arange(STEPS))
    taken, statuses = [], Counter()
    policy.reset()

    def control(step, x):
        taken.append(real.measure(x, LOADS[0]).full()[:, 0] + noise[step])
        decision = policy.step([taken[shown[step, i]][i] for i in range(4)], **options(step))
        statuses[decision.status] += 1
        return decision.u

    run, finished = dcv.simulate(real, dcv.Scenario(X0[: len(real.states)], LOADS, noise), control)
    assert finished
    money = run.costs - 500 * (run.x[:-1, 0] - 1) ** 2 * 2 / 60
    found = Trial(run.x[:, :3], run.u, 30 * money[FROM:].mean(), statuses)
    print(found.cost, found.steam_moves, found.x.min(0), found.x.max(0), dict(statuses))
    return found


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    return dcv.design(PLANT, folder=tmp_path_factory.mktemp("evaporator"), **QUIET)


@pytest.fixture
def policy(designed):
    return designed.policy


def test_with_the_steam_held_the_other_valves_keep_every_limit(policy):
    held = trial(policy, options=lambda step: {"held": {"P100": 245}} if step >= FROM else {})
    assert held.keeps_the_limits()
    assert abs(held.x[-50:, 0].mean() - 1) < 0.1
    assert max(held.statuses) < Status.NO_ROOT


@pytest.mark.parametrize("result", [0, 45])
def test_a_wrong_result_from_the_laboratory_breaks_no_limit(policy, result):
    errors = np.zeros((STEPS, 5))
    errors[100, LABORATORY] = result - 35.5
    wrong = trial(policy, errors)
    assert wrong.keeps_the_limits()
    assert wrong.statuses[Status.SUSPECT_READING] == 5


def test_a_biased_thermometer_is_left_out(policy):
    errors = np.zeros((STEPS, 5))
    errors[FROM:, T2] = 1
    biased = trial(policy, errors)
    assert not biased.statuses[Status.NO_SAFE_INPUT]
    assert biased.steam_moves <= 2 * trial(policy).steam_moves
    assert biased.keeps_the_limits()


def test_a_purity_that_is_raised_costs_what_a_design_for_it_does(policy, tmp_path):
    inputs = tuple(dataclasses.replace(each, manual=False) for each in PLANT.inputs)
    fixed = changed(with_ranges(PLANT, {"purity": (37, 37)}), inputs=inputs)
    own = trial(dcv.design(fixed, folder=tmp_path, **QUIET).policy)

    def raise_it(step):
        policy.set(purity=37 if step >= 30 else 35)
        return {}

    raised = trial(policy, options=raise_it)
    policy.set(purity=35)
    assert raised.keeps_the_limits(37, FROM)
    assert raised.cost == pytest.approx(own.cost, rel=0.01)


def steady_optimum(plant):
    """In $/h, at the trial's disturbances."""
    x, u, d = (opti := ca.Opti()).variable(3), opti.variable(3), LOADS[0]
    opti.minimize(60 * plant.running_cost(x, u, d))
    opti.subject_to([plant.dynamics(x, u, d) == 0, plant.path(x, u, d, x) <= 0])
    opti.subject_to(opti.bounded(plant.input_bounds[0], u, plant.input_bounds[1]))
    opti.set_initial(ca.vertcat(x, u), [1, 35, 55, 1.4, 250, 250])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return float(opti.solve().value(opti.f))


def extremes_of_trials(policy, real, seed, count=10_000):
    """The lowest and the highest state of each, with its own noise."""
    rng, sigmas = np.random.default_rng(seed), [each.noise for each in PLANT.measurements]
    found = []
    for _ in range(count // 500):
        noises = rng.normal(0, sigmas, (500, STEPS, 5))
        runs = run_all(real, policy, [dcv.Scenario(X0, LOADS, each) for each in noises], Workers())
        assert all(each.finished for each in runs)
        found += [(e.trajectory.x.min(axis=0), e.trajectory.x.max(axis=0)) for e in runs]
    return np.array(found)[..., :3].swapaxes(0, 1)


@pytest.mark.parametrize("seed", [5103, 5104])
def test_a_robust_design_bears_lag_and_fouling_and_costs_little_without_them(seed, tmp_path):
    result = dcv.design(PLANT, folder=tmp_path, robust=True, **QUIET | {"seed": seed})
    price, fouled = result.metrics["robustness"], evaporator(heater=0.148, condenser=6.0)
    print(gaps := [price[each]["gap_percent"] for each in ("with", "without")])
    inputs = [dataclasses.replace(e, lag=3.0 * (e.name == "P100")) for e in fouled.inputs]
    real = trial(result.policy, real=(lagging := with_inputs(fouled, inputs)))
    assert gaps[0] <= gaps[1] + 1
    assert trial(result.policy).cost <= 1.01 * steady_optimum(PLANT)
    assert real.keeps_the_limits(34.9)
    assert real.cost <= 1.01 * steady_optimum(fouled)
    low, high = extremes_of_trials(result.policy, lagging, seed)
    broken = ((low < [0.5, 34.9, 40]) | (high > [1.5, 100, 80])).any(axis=1)
    print(broken.sum(), "of", len(broken), "trials are broken:", low.min(axis=0), high.max(axis=0))
    assert not broken.any()


def monitored(folder, seed, real=PLANT, drift=0.0, band=0.0):
    """Two days in a historian. The thermometer drifts, and the steam valve has a dead band."""
    policy, steps = dcv.load_policy(folder), 1440
    scenario = stretch(real, dcv.draw_scenarios(real, 1, "random", seed, "log")[0], 0, steps)
    scenario.d[:, 4] = 35
    noise = np.random.default_rng(seed).normal(0, [m.noise for m in real.measurements], (steps, 5))
    noise[:, T2] += np.linspace(0, drift, steps)
    shown, taken, rows = taken_at(real, np.arange(steps)), [], []

    def control(step, x):
        taken.append(real.measure(x, scenario.d[step]).full()[:, 0] + noise[step])
        y, last = [taken[shown[step, i]][i] for i in range(4)], rows[-1][5:] if step else None
        u = policy.step(y, last).u
        if step and abs(u[STEAM] - last[STEAM]) < band:
            u[STEAM] = last[STEAM]
        rows.append([2 * step, *y, *u])
        return u

    assert dcv.simulate(real, scenario, control)[1]
    table = pd.DataFrame(rows, columns=["time", "L2", "P2", "T2", "X2", "F2", "P100", "F200"])
    health = dcv.monitor(folder, table, folder=f"health {seed}", tracking=False)
    print(seed, health.metrics["misfit"], health.findings)
    return health.findings


def test_monitoring_finds_fouling_a_drifting_sensor_and_a_sticking_valve_and_no_more(designed):
    folder = designed.folder / "policy"
    assert "model" in monitored(folder, 100, real=evaporator(heater=0.148, condenser=6.0))
    assert "sensor 'T2'" in monitored(folder, 101, drift=2)
    assert "input 'P100'" in monitored(folder, 102, band=6)
    assert not any([monitored(folder, seed) for seed in range(20)])  # noqa: C419 (all are printed)
