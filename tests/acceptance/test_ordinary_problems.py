"""Problems as engineers state them, designed with default settings on a seed that tuned nothing."""

import runpy
import time

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.plant.simulation import integrator
from support import ROOT

pytestmark = pytest.mark.acceptance
QUIET = {"seed": 5101, "workers": 1, "baseline": "none", "report": False, "tracking": False}


def designed(plant, within=1.0):
    """It loses at most so many points more than MPC, or than the optimum, and breaks nothing."""
    result = dcv.design(plant, **QUIET, evaluation={"stress": False})
    own, mpc = result.metrics["policy"], result.metrics.get("mpc") or {"gap_percent": 0}
    print(plant.name, own["gap_percent"], mpc["gap_percent"], result.verdict)
    assert mpc.get("policy_gap_percent", own["gap_percent"]) <= mpc["gap_percent"] + within
    assert own["worst_violation"] <= 1e-6
    assert result.verdict != "NOT FIT TO USE"
    return result.policy


def run_from(plant, policy, *x0, d=None):
    scenario = dcv.draw_scenarios(plant, 1, "random", 1, "by hand")[0]
    scenario.x0[: len(x0)] = x0
    if d is not None:
        scenario.d[:] = d
    run = run_closed_loop(plant, policy, scenario)
    assert run.finished
    return run


@pytest.mark.parametrize("how", [{"delay": 2.5}, {"rate": (-0.5, 0.1)}, {"dwell": 3}], ids=str)
def test_an_input_that_is_late_or_slow_settles_at_the_optimum(how):
    plant = dcv.Plant(
        "lag",
        states=[dcv.State("x", initial=(0, 1))],
        inputs=[dcv.Input("u", bounds=(0, 2), initial=1, **how)],
        horizon=dcv.Horizon("infinite", steps=30),
        ode=lambda v: {"x": (v.u - v.x) / 3},
        running_cost=lambda v: (v.x - 1.5) ** 2 + v.u**2 / 10,
    )
    u = run_from(plant, designed(plant), 0).trajectory.u[:, 0]
    assert u[-1] == pytest.approx(1.5 / 1.1, rel=0.01)


def test_two_boilers_meet_their_load():
    plant = dcv.Plant(
        "boilers",
        states=[dcv.State("T", initial=(-1, 1))],
        inputs=[dcv.Input(name, bounds=(0, 2)) for name in "ab"],
        disturbances=[dcv.Disturbance("load", values=(1, 2), measured=True)],
        horizon=dcv.Horizon("infinite", steps=15, dt=0.5),
        ode=lambda v: [v.a - v.T],
        running_cost=lambda v: v.T**2 + v.a**2 + 2 * v.b**2,
        constraints=lambda v: {"enough": v.a + v.b >= v.load, "no more": v.a + v.b <= v.load},
    )
    u = run_from(plant, designed(plant), 0.5, d=1.5).trajectory.u
    assert u.sum(axis=1) == pytest.approx(1.5, abs=1e-9)
    assert u[-1] == pytest.approx([0.75, 0.75], rel=0.01)


def test_a_budget_that_is_the_only_limit_is_guarded():
    plant = dcv.Plant(
        "budget",
        states=[dcv.State("x", initial=(0, 0.5)), dcv.State("spent", initial=0)],
        inputs=[dcv.Input("u", bounds=(0, 1))],
        horizon=dcv.Horizon("fixed", steps=10),
        next_state=lambda v: [0.8 * v.x + v.u / 2, v.spent + v.u],
        running_cost=lambda v: (v.x - 1) ** 2 + v.u**2 / 10,
        terminal_constraints=lambda v: {"budget": v.spent <= 2},
    )
    assert designed(plant).law.prediction.names == ("final budget",)


def mass(horizon, x, w, most, friction=0, **others):
    return dcv.Plant(
        "mass",
        states=[dcv.State("x", initial=x), dcv.State("w", initial=w)],
        inputs=[dcv.Input("u", bounds=(-most, most))],
        horizon=horizon,
        ode=lambda v: [v.w, v.u - friction * ca.sign(v.w)],
        **others,
    )


def test_rest_to_rest_in_the_least_time():
    ends = {"terminal_constraints": lambda v: {"there": v.x == 0, "at rest": v.w == 0}}
    horizon = dcv.Horizon("free", steps=40, dt=0.1)
    plant = mass(horizon, (-2, -1), 0, 1, running_cost=lambda v: 1, **ends)
    policy = designed(plant)
    for start in (-1.2, -1.5, -1.9):
        assert run_from(plant, policy, start).cost == pytest.approx(2 * (-start) ** 0.5, rel=0.01)


def stick_slip_cost(forces):
    """From (0.8, 0), exactly: the acceleration is constant until the block stops."""
    (nodes, weights), x, w, total = np.polynomial.legendre.leggauss(3), 0.8, 0.0, 0.0
    for u in forces:
        left = 0.3
        while left > 1e-12:
            a = u - 0.3 * np.sign(w) if w else np.sign(u) * max(abs(u) - 0.3, 0)
            h = min(left, -w / a) if w * a < 0 else left
            t = h * (nodes + 1) / 2
            total += (
                h / 2 * weights @ ((x + w * t + a * t**2 / 2) ** 2 + ((w + a * t) ** 2 + u**2) / 10)
            )
            x, w, left = x + w * h + a * h**2 / 2, (w + a * h) * (h == left), left - h
    return total


def test_a_block_with_dry_friction():
    costs = {"running_cost": lambda v: v.x**2 + (v.w**2 + v.u**2) / 10}
    plant = mass(dcv.Horizon("infinite", steps=20, dt=0.3), (-1, 1), (-0.5, 0.5), 2, 0.3, **costs)
    run = run_from(plant, designed(plant), 0.8, 0).trajectory
    starts = [run.u[:, 0], *np.random.default_rng(0).uniform(-1, 1, (4, 20))]
    best = min(minimize(stick_slip_cost, each, bounds=[(-2, 2)] * 20).fun for each in starts)
    print(run.cost, best)
    assert run.cost == pytest.approx(stick_slip_cost(run.u[:, 0]), rel=2e-4)
    assert run.cost <= 1.001 * best


def test_tanks_whose_levels_cross():
    def ode(v):
        flow = ca.sign(v.h[0] - v.h[1]) * ca.sqrt(ca.fabs(v.h[0] - v.h[1])) / 2
        return v.q + ca.vertcat(-flow, flow) - ca.DM([0.2, 0.3]) * ca.sqrt(v.h)

    plant = dcv.Plant(
        "tanks",
        states=[dcv.State("h", size=2, initial=(0.3, 1.5))],
        inputs=[dcv.Input("q", size=2, bounds=(0, 1))],
        horizon=dcv.Horizon("infinite", steps=20, dt=0.5),
        ode=ode,
        running_cost=lambda v: ca.sumsqr(v.h - 1) + ca.sumsqr(v.q - ca.DM([0.2, 0.3])) / 10,
    )
    assert dcv.Status.MODEL_MISMATCH not in run_from(plant, designed(plant), 1.4, 0.4).statuses


@pytest.mark.parametrize("seed", [7, 5101])
def test_a_limit_beside_the_corner_of_a_table(seed):
    table = ca.interpolant("out", "linear", [[0, 0.5, 1, 1.5, 2, 3]], [0, 0.55, 0.8, 1, 1.1, 1.4])
    plant = dcv.Plant(
        "tank",
        states=[dcv.State("h", initial=(0.2, 0.9), bounds=(0, 0.9))],
        inputs=[dcv.Input("q", bounds=(0, 2))],
        horizon=dcv.Horizon("infinite", steps=12, dt=0.5),
        ode=lambda v: [v.q - table(v.h)],
        running_cost=lambda v: (v.h - 1) ** 2 + v.q**2 / 100,
    )
    result = dcv.design(plant, **QUIET | {"seed": seed}, evaluation={"stress": False})
    assert result.verdict == "FIT TO USE"


def test_a_ship_steers_to_the_heading_at_which_its_compass_wraps():
    def compass(v):
        return ca.atan2(ca.sin(v.heading), ca.cos(v.heading))

    plant = dcv.Plant(
        "ship",
        states=[dcv.State("heading", initial=(2.4, 3.1)), dcv.State("turn", initial=(-0.2, 0.2))],
        inputs=[dcv.Input("rudder", bounds=(-1, 1))],
        measurements=[dcv.Measurement("compass", value=compass, noise=0.02)],
        horizon=dcv.Horizon("infinite", steps=30, dt=0.4),
        ode=lambda v: [v.turn, v.rudder - v.turn],
        running_cost=lambda v: 2 + 2 * ca.cos(v.heading) + v.rudder**2 / 10,
    )
    assert run_from(plant, designed(plant), 2.8, 0).cost == pytest.approx(0.1011, rel=0.03)


def searched(plant, start, options, width=2000):
    """The cheapest schedule that a wide search finds, on the exact plant."""
    x, cost = start.x0[None], np.zeros(1)
    for d in start.d:
        x, u = np.repeat(x, len(options), axis=0), np.tile(options, (len(x), 1))
        lengths = np.full(len(x), plant.horizon.dt)
        ends = integrator(plant).advance_each(x, u, np.tile(d, (len(x), 1)), lengths)
        order = np.argsort(cost := np.repeat(cost, len(options)) + ends[:, -1])
        _, firsts = np.unique(np.round(ends[order, :-1], 3), axis=0, return_index=True)
        kept = order[np.sort(firsts)[:width]]
        x, cost = ends[kept, :-1], cost[kept]
    return cost[0]


def three_tanks():
    return dcv.Plant(
        "one pump",
        states=[dcv.State("h", size=3, initial=(0.5, 1.2))],
        inputs=[dcv.Input("valve", size=3, values=[0, 1])],
        horizon=dcv.Horizon("fixed", steps=15, dt=0.2),
        ode=lambda v: v.valve - 0.4 * v.h,
        running_cost=lambda v: ca.sumsqr(v.h - 1),
        constraints=lambda v: {"one at a time": ca.sum1(v.valve) <= 1},
    ), np.eye(4, 3)


def cooler(**how):
    return dcv.Plant(
        "cooler",
        states=[dcv.State("T", initial=(-1, 1))],
        inputs=[dcv.Input("u", initial=0, **how)],
        disturbances=[dcv.Disturbance("load", values=(0.2, 0.7), measured=True)],
        horizon=dcv.Horizon("fixed", steps=30, dt=0.3),
        ode=lambda v: [v.load - v.u - v.T / 5],
        running_cost=lambda v: v.T**2,
    )


@pytest.mark.parametrize(
    "make",
    [
        three_tanks,
        lambda: (cooler(values=[0, 1], move_cost=0.1), [[0], [1]]),
        lambda: (cooler(bounds=(0.4, 1), off=0), np.r_[0, 0.4:1:31j][:, None]),
    ],
    ids=["coupled", "a cost on switching", "off or in a range"],
)
def test_allowed_values_come_near_a_searched_schedule(make):
    plant, options = make()
    policy, starts = designed(plant, np.inf), dcv.draw_scenarios(plant, 16, "random", 1, "search")
    own = np.mean([run_closed_loop(plant, policy, each).cost for each in starts])
    best = np.mean([searched(plant, each, options, 8000 // len(options)) for each in starts])
    print(own, best)
    assert own <= 1.02 * best


def test_wood_and_berrys_column_as_the_manual_has_it(tmp_path):
    code = (ROOT / "docs/importing.md").read_text().split("```python\n")[1].split("```")[0]
    assert len(code.splitlines()) <= 20
    (tmp_path / "column.py").write_text(code)
    plant, start = runpy.run_path(tmp_path / "column.py")["plant"], time.process_time()
    policy = designed(plant)
    print("seconds", time.process_time() - start)

    # The real column has other gains and a feed that has changed.
    gains = np.array([[12.8, -18.9], [6.6, -19.4]]) * [[1.1, 0.95], [0.9, 1.05]]
    kept, lags = np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]])), np.array([[1, 3], [7, 3]])
    paths, u, y, rng = np.zeros((2, 2)), np.zeros((808, 2)), [], np.random.default_rng(0)
    policy.reset()
    policy.set(top_aim=0.5, bottom_aim=-0.2)
    for step in range(8, 808):
        y.append(paths.sum(axis=1) + np.array([0.2, 0.3]))
        u[step] = policy.step(y[-1] + rng.normal(0, 0.01, 2)).u
        paths = kept * paths + (1 - kept) * gains * u[step - lags, [0, 1]]
    print(np.mean(y[-300:], axis=0))
    assert np.mean(y[-300:], axis=0) == pytest.approx([0.5, -0.2], abs=0.01)
