"""Dead times, equalities, limits on moves and sensors that wrap, as engineers state them."""

import casadi as ca
import control
import numpy as np
import pytest
from scipy import integrate, signal

import dcvframe as dcv
from dcvframe.plant.rewriting import operations
from dcvframe.plant.trajectory import violations
from dcvframe.plant.wrapping import wraps

HORIZON = dcv.Horizon("fixed", steps=12, dt=1)
GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])  # Wood and Berry, 1973
LAGS = np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]])
DEAD_TIMES = np.array([[1, 3, 8.1], [7, 3, 3.4]])


def lag(*inputs, **others):
    parts = {"ode": lambda v: {"x": (v.u - v.x) / 3}, "horizon": HORIZON} | others
    return dcv.Plant("lag", states=[dcv.State("x", initial=(0, 1))], inputs=inputs, **parts)


def run(plant, inputs, x0=(), d=()):
    start = np.array([0 if np.ndim(each.initial) else each.initial for each in plant.states], float)
    start[: len(x0)] = x0
    steps = len(inputs)
    noise = np.zeros((steps, len(plant.measurements)))
    scenario = dcv.Scenario(start, np.tile(np.array(d, float), (steps, 1)), noise)
    found, _ = dcv.simulate(plant, scenario, lambda step, x: np.array(inputs[step], float, ndmin=1))
    return found, scenario


@pytest.mark.parametrize("delay", [2.5, 0.3, 3.0, 0.3 / 0.1])
def test_an_input_acts_after_its_dead_time(delay):
    plant = lag(dcv.Input("u", bounds=(0, 2), initial=0, delay=delay), running_cost=lambda v: v.x)
    found, _ = run(plant, np.ones(12))
    since = (found.t - delay).clip(0)
    assert found.x[:, 0] == pytest.approx(1 - np.exp(-since / 3), abs=1e-8)
    assert found.cost == pytest.approx(since[-1] - 3 * found.x[-1, 0], rel=1e-6)


def test_dead_times_of_parts_of_a_step_in_a_nonlinear_plant():
    inputs = [dcv.Input(n, bounds=(0, 2), initial=0, delay=d) for n, d in (("u", 1.25), ("w", 0.5))]
    plant = lag(*inputs, ode=lambda v: {"x": v.u - v.w * v.x**2 + 0.1 * ca.sin(v.t)})
    u = np.random.default_rng(0).uniform(0, 2, (12, 2))

    def rate(t, x):
        first, second = (u[int(t - d), i] * (t >= d) for i, d in enumerate((1.25, 0.5)))
        return first - second * x**2 + 0.1 * np.sin(t)

    x = 0.5
    for start in np.arange(0, 12, 0.25):
        x = integrate.solve_ivp(rate, (start, start + 0.25 - 1e-12), [x], rtol=1e-10).y[0, -1]
    assert run(plant, u, [0.5])[0].x[-1, 0] == pytest.approx(x, abs=2e-6)


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"ode": None, "next_state": lambda v: {"x": v.u}}, "give whole delays"),
        ({"ode": lambda v: {"x": 1e4 * (v.u - v.x**3)}}, "too stiff"),
        ({"horizon": dcv.Horizon("free", steps=9), "stop": lambda v: v.x >= 1}, "a free horizon"),
    ],
)
def test_a_part_of_a_step_is_refused_where_it_cannot_be_exact(others, message):
    with pytest.raises(dcv.DCVError, match=message):
        lag(dcv.Input("u", bounds=(0, 2), delay=0.5), **others)


def column(system, dead_times=DEAD_TIMES, **others):
    return dcv.Plant.from_transfer_functions(
        system,
        dead_times=dead_times,
        outputs=[dcv.Measurement("top"), dcv.Measurement("bottom")],
        inputs=[dcv.Input(name, bounds=(-1, 1)) for name in ("reflux", "steam")],
        disturbances=[dcv.Disturbance("feed", values=(-1, 1))],
        horizon=HORIZON,
        **others,
    )


PAIRS = [[(k, [t, 1]) for k, t in zip(*row, strict=True)] for row in zip(GAINS, LAGS, strict=True)]


@pytest.mark.parametrize(
    "system",
    [
        PAIRS,
        [[signal.TransferFunction(*each) for each in row] for row in PAIRS],
        control.tf(GAINS[..., None].tolist(), [[each[1] for each in row] for row in PAIRS]),
    ],
    ids=["pairs", "SciPy", "python-control"],
)
def test_each_path_of_a_table_has_its_own_dead_time(system):
    plant, steps = column(system), np.array([0.3, -0.2, 0.5])
    found, scenario = run(plant, np.tile(steps[:2], (12, 1)), d=steps[2:])
    since = (found.t[:-1, None, None] - DEAD_TIMES).clip(0)
    expected = GAINS * (1 - np.exp(-since / LAGS)) @ steps
    assert dcv.readings(plant, scenario, found.x[:-1]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_random_paths_answer_as_scipy_says(seed):
    """With zeros, integrators, unstable poles and feedthrough."""
    rng = np.random.default_rng(seed)
    poles = rng.choice([-2, -0.7, -0.2, 0, 0.1], rng.integers(1, 4))
    path = rng.normal(size=rng.integers(1, len(poles) + 2)), 3 * np.poly(poles)
    quarters, u = int(rng.integers(12)), rng.uniform(-1, 1, 12)
    plant = dcv.Plant.from_transfer_functions(
        path,
        dead_times=quarters / 4,
        outputs=[dcv.Measurement("y")],
        inputs=[dcv.Input("u", bounds=(-1, 1))],
        horizon=HORIZON,
    )
    found, scenario = run(plant, u)
    acting = np.pad(np.repeat(u, 4), (quarters, 0))[:48]
    a, b, c, d, _ = signal.cont2discrete(signal.tf2ss(*path), 0.25)
    # A sensor sees the input that acted just before its reading.
    expected = signal.dlsim((a, b, c, 0 * d, 0.25), acting)[1][:, 0] + d[0] * np.r_[0, acting[:-1]]
    y = dcv.readings(plant, scenario, found.x[:-1])[:, 0]
    assert y == pytest.approx(expected[::4], abs=1e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("system", "dead_times", "message"),
    [
        (PAIRS[:1], DEAD_TIMES, "2 rows and 3 columns"),
        (PAIRS, DEAD_TIMES.T, "dead_times is"),
        (PAIRS, -1, "dead_times is"),
        (PAIRS, 1e6, "the dead time of .top from reflux."),
        ([[([1, 1], 1), 0, 0], PAIRS[1]], 0, "more zeros than poles"),
        ([[(1, 0), 0, 0], PAIRS[1]], 0, "not zero"),
        ([["1/s", 0, 0], PAIRS[1]], 0, "no transfer function"),
        ([[control.tf(1, [1, -0.5], 1), 0, 0], PAIRS[1]], 0, "use one"),
    ],
)
def test_a_wrong_table_is_refused(system, dead_times, message):
    with pytest.raises(dcv.DCVError, match=message):
        column(system, dead_times)


def test_moves_have_their_own_limits_up_and_down():
    plant = lag(dcv.Input("u", bounds=(0, 2), initial=1, rate=(-0.5, 0.1)))
    worst = [violations(plant, *run(plant, u)[::-1])["u moves"] for u in ([0.5, 0.6], [1.3], [0.3])]
    assert worst == pytest.approx([0, 0.2, 0.2])


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ((0.1, 0.2), [0.1, 0.2]),
        ((-0.5, 0.1), [(-0.5, 0.1)] * 2),
        (([-0.5, 0], [0.1, 0.2]), [(-0.5, 0.1), (0, 0.2)]),
    ],
)
def test_the_rates_of_a_vector(rate, expected):
    plant = lag(dcv.Input("u", size=2, bounds=(0, 2), rate=rate), ode=lambda v: [ca.sum1(v.u)])
    assert [each.rate for each in plant.inputs] == expected


@pytest.mark.parametrize("rate", [(0.1, 0.5), (0, 0), (-1, "1"), (-1, 0, 1), -1])
def test_a_wrong_rate_is_refused(rate):
    with pytest.raises(dcv.DCVError, match="the range of its moves"):
        lag(dcv.Input("u", bounds=(0, 2), rate=rate))


def test_an_input_with_a_dwell_acts_as_it_was_in_its_turn():
    u = np.random.default_rng(0).uniform(0, 2, 12)
    held = run(lag(dcv.Input("u", bounds=(0, 2))), np.repeat(u[::3], 3))[0]
    found = run(lag(dcv.Input("u", bounds=(0, 2), dwell=3)), u)[0]
    assert found.x[:, 0] == pytest.approx(held.x[:, 0])


@pytest.mark.parametrize(
    "constraints",
    [
        lambda v: {"sum": v.u + v.w == 1 + v.x},
        lambda v: {"sum": v.u + v.w <= 1 + v.x, "other": 2 * (v.u + v.w - v.x) >= 2},
    ],
)
def test_an_equality_is_solved_for_an_input_and_its_violation_is_measured(constraints):
    inputs = dcv.Input("u", bounds=(0, 2), rate=1), dcv.Input("w", bounds=(0, 2))
    plant = lag(*inputs, constraints=constraints)
    assert plant.taken([0.5, 1, 0.3], [0.4, 2], []).full()[:, 0] == pytest.approx([0.4, 1.1])
    worst = violations(plant, *run(plant, [[0.4, 0.9]], [0.5])[::-1])
    assert worst == pytest.approx({"sum": 0.2, "w bounds": 0, "u moves": 0})


def test_an_equality_of_states_is_met_at_the_end_of_the_interval():
    plant = lag(dcv.Input("u", bounds=(0, 2)), constraints=lambda v: {"there": v.x == 0.6})
    assert run(plant, [float(plant.taken(0.5, 0, []))], [0.5])[0].x[1] == pytest.approx(0.6)


def test_an_equality_with_no_input_of_its_own_is_refused():
    with pytest.raises(dcv.DCVError, match="'b' needs an input of its own"):
        lag(dcv.Input("u", bounds=(0, 2)), constraints=lambda v: {"a": v.u == 1, "b": v.u == v.x})


@pytest.mark.parametrize(
    ("value", "period"),
    [
        (lambda v: ca.atan2(ca.sin(v.x), ca.cos(v.x)), 2 * np.pi),
        (lambda v: ca.fmod(v.x * 180 / np.pi, 360), 360),
        (lambda v: ca.remainder(-v.x, 5), 5),
        (lambda v: v.x - 24 * ca.floor(v.x / 24), 24),
        (lambda v: ca.if_else(v.x > np.pi, v.x - 2 * np.pi, v.x), 2 * np.pi),
        (lambda v: ca.atan2(v.x - 2, -1 - v.x**2), 2 * np.pi),
        (lambda v: ca.floor(10 * v.x) / 10, 0),
        (lambda v: ca.if_else(v.x > 2, 2, v.x), 0),
        (lambda v: ca.if_else(v.x > 2, 0, v.x), 0),
        (lambda v: ca.atan2(v.x, 1), 0),
    ],
)
def test_a_sensor_that_wraps_is_found_however_that_is_written(value, period):
    plant = lag(dcv.Input("u", bounds=(0, 2)), measurements=[dcv.Measurement("y", value=value)])
    assert wraps(plant) == pytest.approx([period])


@pytest.mark.parametrize(
    "friction",
    [
        ca.sign,
        lambda w: ca.if_else(w > 0, 1, -1),
        lambda w: (w > 0) - (w < 0),
        lambda w: ca.copysign(1, w),
    ],
)
def test_dry_friction_stops_a_block_and_holds_it(friction):
    plant = dcv.Plant(
        "block",
        states=[dcv.State("x", initial=(-1, 1)), dcv.State("w", initial=0)],
        inputs=[dcv.Input("force", bounds=(-2, 2))],
        horizon=dcv.Horizon("fixed", steps=12, dt=0.3),
        ode=lambda v: {"x": v.w, "w": v.force - 0.3 * friction(v.w)},
    )
    found, _ = run(plant, np.full(12, 0.1), [0, 0.4])
    assert found.x[-1] == pytest.approx([0.4**2 / (2 * 0.2), 0], abs=2e-4)
    assert not plant.switches


@pytest.mark.parametrize(
    "rate",
    [
        lambda v: v.u - ca.if_else(v.x > 0.5, ca.sqrt(v.x - 0.5), 0),
        lambda v: v.u - ca.if_else(v.x > 0.5, v.x, 0.5),
        lambda v: v.u - v.x * (v.t > 3),
        lambda v: ca.sign(v.u - 1) + v.u,
    ],
    ids=["guard", "kink", "time", "input"],
)
def test_a_switch_that_no_state_can_stick_to_stays_as_it_is(rate):
    plant = lag(dcv.Input("u", bounds=(0, 2)), ode=lambda v: [rate(v)])
    assert ca.OP_TANH not in operations(plant.dynamics)
