"""Faults of service, injected into the optimal control of random linear plants."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg

import dcvframe as dcv
from dcvframe import Status
from support import estimating, linear_dcv

SEEDS = [0, 1, *(pytest.param(each, marks=pytest.mark.acceptance) for each in range(2, 40))]
STEPS, FAULT, WEIGHT, LIMIT = 160, 80, 0.3, 1.5
DRIFT = 0.005


class Case(NamedTuple):
    """x' = a x + b u + e load, with x0 kept near 0 and below the limit."""

    policy: dcv.Policy
    a: np.ndarray
    b: np.ndarray
    e: np.ndarray
    noise: np.ndarray


@functools.cache
def random_case(seed):
    """Two or three states, one or two inputs and one or two sensors."""
    rng = np.random.default_rng(seed)
    n_x, n_u, n_y = rng.integers(2, 4), 1 + seed % 2, 1 + seed // 2 % 2
    a = rng.uniform(-0.3, 0.3, (n_x, n_x)) + np.diag(rng.uniform(0.6, 1, n_x))
    a *= rng.uniform(0.7, 0.97) / np.abs(np.linalg.eigvals(a)).max()
    b = rng.uniform(0.1, 0.4, (n_x, n_u)) * rng.choice([-1, 1], (n_x, n_u))
    e, noise = b @ rng.uniform(0.3, 0.7, n_u), rng.uniform(0.005, 0.03, n_y)
    xs, us = [f"x{i}" for i in range(n_x)], [f"u{i}" for i in range(n_u)]

    def next_state(v):
        z, rows = [v[name] for name in (*xs, *us, "load")], np.column_stack([a, b, e]).tolist()
        sums = (sum(w * s for w, s in zip(row, z, strict=True)) for row in rows)
        return dict(zip(xs, sums, strict=True))

    plant = dcv.Plant(
        "random",
        states=[dcv.State(name, initial=(-0.5, 0.5)) for name in xs],
        inputs=[dcv.Input(name, bounds=(-3, 3)) for name in us],
        disturbances=[dcv.Disturbance("load", values=dcv.Drift((-1, 1), DRIFT))],
        measurements=[dcv.Measurement(n, noise=each) for n, each in zip(xs, noise, strict=False)],
        horizon=dcv.Horizon("infinite", steps=60),
        next_state=next_state,
        constraints=lambda v: {"top": v.x0 <= LIMIT},
    )
    cost = scipy.linalg.solve_discrete_are(a, b, np.eye(n_x), WEIGHT * np.eye(n_u))
    gain = np.linalg.solve(WEIGHT * np.eye(n_u) + b.T @ cost @ b, b.T @ cost @ a)
    law = linear_dcv(np.column_stack([np.eye(n_u), gain / 3, np.linalg.pinv(b) @ e / 3]))
    return Case(estimating(plant, law, offset_free=True), a, b, e, noise)


class Run(NamedTuple):
    x: np.ndarray
    cost: float
    decisions: list

    @property
    def warned(self):
        return np.array([each.status >= Status.OUTSIDE_DATA for each in self.decisions])


def run(seed, fault=lambda step, y, u: {}, steps=STEPS):
    """`fault` may change the readings in place, and gives further arguments of the step."""
    (policy, a, b, e, noise), rng = random_case(seed), np.random.default_rng(seed)
    policy.reset()
    x, u, load = rng.choice([-0.4, 0.4], len(a)), np.zeros(b.shape[1]), rng.uniform(-0.8, 0.8)
    states, decisions, cost = [], [], 0
    for step in range(steps):
        y = x[: len(noise)] + noise * rng.normal(size=len(noise))
        more = fault(step, y, u)
        decisions.append(policy.step(np.ma.masked_invalid(y) if np.isnan(y[0]) else y, **more))
        u = decisions[-1].u
        cost += x @ x + WEIGHT * np.sum((u + np.linalg.pinv(b) @ e * load) ** 2)
        states.append(x := a @ x + b @ u + e * load)
        load = 1 - abs((load + DRIFT * rng.normal() + 1) % 4 - 2)
    return Run(np.array(states), cost, decisions)


@functools.cache
def sound(seed):
    return run(seed)


def assert_no_silent_harm(seed, faulty):
    """Harm is a broken limit, or a state several times as far off as without the fault."""
    usual = np.abs(sound(seed).x[FAULT:]).max() + random_case(seed).noise.max()
    harmed = (faulty.x[:, 0] > LIMIT) | (np.abs(faulty.x).max(axis=1) > 3 * usual)
    assert not (harmed & ~faulty.warned)[FAULT:].any()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spike_of_any_size_costs_under_5_percent(seed):
    rng, named = np.random.default_rng(seed), []
    for size in 10 ** np.append(np.linspace(-2, 0.5, 16), [1, 2, 5, 30, 300]):
        row, sign = rng.integers(len(random_case(seed).noise)), rng.choice([-1, 1])

        def spike(step, y, u, row=row, size=sign * size):
            y[row] += size * (step == FAULT)
            return {}

        faulty = run(seed, spike)
        assert faulty.cost < 1.05 * sound(seed).cost, size
        named.append(faulty.decisions[FAULT].suspect == (f"x{row}",))
        assert not faulty.warned[FAULT + 12 :].any()
    assert all(named[-7:])
    assert not named[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_restart_with_the_saved_state_costs_nothing(seed):
    policy = random_case(seed).policy

    def restart(step, y, u):
        if step == FAULT:
            state = policy.state()
            policy.reset()
            policy.restore(state)
        return {}

    assert run(seed, restart).cost == sound(seed).cost


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.acceptance)]
)
def test_a_restart_from_the_applied_input_alone_mostly_costs_under_5_percent(seeds):
    """Not always: one noisy reading may say little of a state that no sensor reads."""

    def loss(seed, told):
        def restart(step, y, u):
            if step == FAULT:
                random_case(seed).policy.reset()
            return {"applied": u} if told and step == FAULT else {}

        return run(seed, restart).cost / sound(seed).cost - 1

    told, untold = np.array([[loss(seed, each) for seed in seeds] for each in (True, False)])
    print("losses with the applied input:", np.sort(told), "and without:", np.sort(untold))
    assert (told < 0.05).mean() >= 0.5
    assert told.sum() < untold.sum() / 2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["frozen", "lost", "failed high", "failed in range"])
def test_a_failed_sensor_is_named_and_harms_nothing_in_silence(seed, kind):
    last = []

    def fail(step, y, u):
        last.append(y[0])
        if FAULT <= step < STEPS - 20:
            values = {"failed high": 850.0 + step % 3, "failed in range": 1.2, "lost": np.nan}
            y[0] = values.get(kind, last[FAULT])
        return {}

    faulty = run(seed, fail)
    during = faulty.decisions[FAULT + 10 : STEPS - 20]
    if kind == "lost":
        assert {each.status for each in during} == {Status.READING_LOST}
    else:
        assert {each.suspect for each in during} == {("x0",)}
    assert np.abs(faulty.x[FAULT:]).max() < LIMIT
    assert not faulty.warned[-3:].any()
    assert_no_silent_harm(seed, faulty._replace(decisions=faulty.decisions[:-20], x=faulty.x[:-20]))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_held_input_is_kept_and_harms_nothing_in_silence(seed):
    value = np.random.default_rng(seed).uniform(-1, 1)
    faulty = run(seed, lambda step, y, u: {"held": {"u0": value}} if step >= FAULT else {})
    assert {(each.u[0], each.held) for each in faulty.decisions[FAULT:]} == {(value, ("u0",))}
    assert faulty.warned[FAULT:].all()
    assert not any(each.suspect for each in faulty.decisions)


@pytest.mark.parametrize("seed", SEEDS)
def test_sound_readings_are_doubted_in_under_one_step_of_10_000(seed):
    decisions = run(seed, steps=20_000).decisions
    assert sum(bool(each.suspect) for each in decisions) < 2
