"""Attacks on what `docs/safety.md` guarantees, on random linear plants.

Each policy asks for full input, so the filter alone holds the first state at its limit of 1.
"""

import dataclasses

import numpy as np
import pytest
import scipy.stats

import dcvframe as dcv
from dcvframe import Status
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.plant.trajectory import taken_at
from support import estimating, linear_dcv

STEPS, SIGMAS = 9, 2
SEEDS = [*range(4), *(pytest.param(each, marks=pytest.mark.acceptance) for each in range(4, 100))]


class Losing:
    """Keeps a share of the readings, but none of the first, from a policy."""

    def __init__(self, plant, policy, share, rng):
        lost = rng.random((STEPS, len(plant.measurements))) < share
        lost[0] = False
        self.masks = np.take_along_axis(lost, taken_at(plant, np.arange(STEPS)), axis=0)
        self.policy, self.window = policy, policy.window

    def reset(self):
        self.policy.reset()
        self.coming = iter(self.masks)

    def step(self, y):
        return self.policy.step(np.ma.array(y, mask=next(self.coming)))


def random_case(seed, noise, steps):
    """The plant and its policy. Every third has more than six disturbances."""
    rng = np.random.default_rng(seed)
    n_x, n_d = rng.integers(1, 4), 7 if seed % 3 == 2 else rng.integers(1, 3)
    a, b, e = (rng.uniform(-1, 1, shape) for shape in [(n_x, n_x), n_x, (n_x, n_d)])
    a *= rng.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(a)).max()
    b = np.append(1, 0.3 * b[1:])
    xs, ds = [f"x{i}" for i in range(n_x)], [f"d{i}" for i in range(n_d)]

    def next_state(v):
        z = [v[name] for name in (*xs, "u", *ds)]
        rows = np.column_stack([a, b, e / n_d]).tolist()
        return {
            n: sum(w * s for w, s in zip(r, z, strict=True)) for n, r in zip(xs, rows, strict=True)
        }

    plant = dcv.Plant(
        "random",
        states=[dcv.State(name, initial=(-0.3, 0.3)) for name in xs],
        inputs=[dcv.Input("u", bounds=(-6, 6))],
        disturbances=[
            dcv.Disturbance(name, values=(-0.1, 0.15), varying=i % 2 == 0)
            for i, name in enumerate(ds)
        ],
        measurements=[
            dcv.Measurement(name, noise=noise, delay=rng.integers(3), every=rng.integers(1, 3))
            for name in xs[: rng.integers(1, n_x + 1)]
        ],
        horizon=dcv.Horizon("infinite", steps=steps),
        next_state=next_state,
        running_cost=lambda v: v.u**2,
        constraints=lambda v: {"top": v.x0 <= 1},
    )
    full = linear_dcv([1, *[0] * (n_x + n_d // 2)], offset=-0.9)
    return plant, estimating(plant, full, f"safety.sigmas={SIGMAS}", offset_free=bool(seed % 2))


def at_a_corner(plant, scenario, high):
    """`high` has one flag for each initial state, and then for each step and disturbance."""
    n_x, varying = len(plant.states), [each.varying for each in plant.disturbances]
    d = np.where(high[n_x:], 0.15, -0.1).reshape(scenario.d.shape)
    x0 = np.where(high[:n_x], 0.3, -0.3)
    return dataclasses.replace(scenario, x0=x0, d=np.where(varying, d, d[0]))


def unflagged_excess(plant, policy, scenario):
    run = run_closed_loop(plant, policy, scenario)
    flagged = np.equal(run.statuses, Status.NO_SAFE_INPUT)
    return np.where(flagged, -np.inf, run.trajectory.x[1:, 0] - 1)


def worst_corner(plant, policy, scenario):
    """By flipping one flag after the other, which is exact where the loop is linear."""
    high, worst, last = np.ones(len(plant.states) + scenario.d.size, bool), -np.inf, -np.inf
    for entry in [0, *range(len(high))]:
        high[entry] ^= True
        excess = unflagged_excess(plant, policy, at_a_corner(plant, scenario, high))
        high[entry] ^= excess[-1] < last
        worst, last = max(worst, excess.max()), max(last, excess[-1])
    return high, worst


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bounded_disturbance_breaks_the_limit(seed):
    plant, policy = random_case(seed, 0, STEPS)
    [scenario] = dcv.draw_scenarios(plant, 1, "random", seed, "test")
    (high, worst), rng = worst_corner(plant, policy, scenario), np.random.default_rng(seed)
    for share in [0, 0.3] * 30:
        corner = at_a_corner(plant, scenario, rng.random(len(high)) < 0.5)
        worst = max(worst, *unflagged_excess(plant, Losing(plant, policy, share, rng), corner))
    print("the most by which the limit is passed:", worst)
    assert -0.5 < worst <= 1e-6


@pytest.mark.parametrize("seed", SEEDS[1:])
def test_noise_on_top_breaks_it_no_more_often_than_stated(seed):
    plant, policy = random_case(seed, 0.1, STEPS)
    scenarios = dcv.draw_scenarios(plant, 200, "random", seed, "test")
    quiet = dataclasses.replace(scenarios[0], noise=0 * scenarios[0].noise)
    high, _ = worst_corner(plant, policy, quiet)
    excess = np.array(
        [unflagged_excess(plant, policy, at_a_corner(plant, s, high)) for s in scenarios]
    )
    allowed = scipy.stats.binom.ppf(1 - 1e-4, len(scenarios), scipy.stats.norm.cdf(-SIGMAS))
    print("runs that pass the limit, by step:", (excess > 1e-6).sum(axis=0), "allowed:", allowed)
    assert np.isfinite(excess).mean() > 0.5
    assert (excess > 1e-6).sum(axis=0).max() <= allowed


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_steps_of_a_disturbance_do_not_add_up_beyond_its_range(runtime):
    """x follows u + d, so with d at most 1 the limit of 3 leaves room for any u up to 2."""
    plant = dcv.Plant(
        "lag",
        states=[dcv.State("x", initial=(0, 1), bounds=(-np.inf, 3))],
        inputs=[dcv.Input("u", bounds=(0, 1.5), rate=0.01)],
        disturbances=[dcv.Disturbance("d", values=dcv.Steps((-1, 1), 3), measured=True)],
        horizon=dcv.Horizon("fixed", steps=20),
        next_state=lambda v: {"x": (v.x + v.u + v.d) / 2},
    )
    policy = estimating(plant, linear_dcv([1, 0, 0, 0, 0, 0], offset=-1), runtime=runtime)
    decision = policy.step([0.5, 1])
    assert (decision.u[0], decision.filtered) == (1.5, False)


def test_the_error_of_a_stepping_disturbance_that_is_estimated_stays_within_its_range():
    """The estimate takes up each step a step later, which must not count again and again."""
    plant = dcv.Plant(
        "lag",
        states=[dcv.State("x", initial=(0, 1), bounds=(-2, 2))],
        inputs=[dcv.Input("u", bounds=(-1, 1), rate=0.5)],
        disturbances=[dcv.Disturbance("d", values=dcv.Steps((-1, 1), 20))],
        horizon=dcv.Horizon("infinite", steps=60),
        next_state=lambda v: {"x": (v.x + v.u + v.d) / 2},
    )
    policy = estimating(plant, linear_dcv([1, 0, 0, 0, 0]))
    assert not any(policy.step([0.0]).filtered for _ in range(200))
