"""Each way of stating a problem, against a plain twin or a known answer."""

import dataclasses
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.optimize

import dcvframe as dcv
from dcvframe.plant.diagnosis import diagnose
from dcvframe.plant.periods import periods
from dcvframe.plant.variants import with_ranges, with_rates, with_sensors
from dcvframe.tape.equations import is_storable
from support import A, B, R, integrator_plant, linear_quadratic, optimum, scenario_from, setup

SHORT = dcv.Horizon("fixed", steps=8, dt=0.5)


def started(plant, *x0):
    """The nominal scenario, from these declared states."""
    nominal = scenario_from(plant)
    return dataclasses.replace(nominal, x0=np.r_[x0, nominal.x0[len(x0) :]])


def same_optimum(plant, twin, *x0, solver="ipopt"):
    one, other = (
        optimum(plant, started(plant, *x0), solver=solver),
        optimum(twin, started(twin, *x0)),
    )
    assert one.cost == pytest.approx(other.cost, rel=2e-5)
    np.testing.assert_allclose(one.u, other.u, atol=2e-3)
    return one


def with_input(**settings):
    return [dcv.Input("u", **{"bounds": (-2, 2), **settings})]


def test_vectors_have_the_optimum_of_their_plain_twin():
    plant = linear_quadratic(
        states=[dcv.State("x", size=2, initial=([-1, -2], 1), bounds=([-np.inf, -0.3], np.inf))],
        inputs=[dcv.Input("u", size=1, bounds=(-6, 6))],
        next_state=lambda v: {"x": A @ v.x + B @ v.u},
        running_cost=lambda v: v.x.T @ v.x + R * v["u[0]"] ** 2,
        constraints=lambda v: {"box": v.x <= np.array([1.2, np.inf])},
    )
    twin = linear_quadratic(constraints=lambda v: {"a": v.p <= 1.2, "b": v.q >= -0.3})
    assert same_optimum(plant, twin, 1, 0.5).x[:, 1].min() == pytest.approx(-0.3)
    assert [(s.name, s.initial) for s in plant.states] == [("x[0]", (-1, 1)), ("x[1]", (-2, 1))]
    assert (plant.path_names, plant.reading_names) == (("box[0]",), ["x[0]", "x[1]"])
    assert pickle.loads(pickle.dumps(plant)) == plant


def test_every_declaration_takes_a_size_and_settings_take_its_name():
    plant = integrator_plant(
        states=[dcv.State("x", size=2, initial=np.array([3, 4]), unit="m")],
        inputs=[dcv.Input("u", size=2, bounds=(0, [1, 2]), initial=[0, 1], rate=[0.5, 5])],
        disturbances=[
            dcv.Disturbance("d", size=2, values=dcv.Drift((0, [1, 2]), std=[0.1, 0.2])),
            dcv.Disturbance("e", size=3, values=dcv.Normal([1, 2, 3], 1)),
        ],
        measurements=[
            dcv.Measurement("x", noise=[0.1, 0.2]),
            dcv.Measurement("y", value=lambda v: 2 * v.e),
        ],
        ode=lambda v: [v.u[0] - v.d[0], v.u[1] - v.d[1]],
        running_cost=lambda v: ca.sumsqr(v.x),
    )
    assert scenario_from(plant).x0.tolist() == [3, 4, 0]
    assert scenario_from(plant).d[0] == pytest.approx([0.5, 1, 1, 2, 3])
    assert plant.disturbances[1].values == dcv.Drift((0, 2), 0.2)
    sensors = with_sensors(plant, ["x"], {"x[0]": 0.3}).measurements
    assert [(m.name, m.noise, m.unit) for m in sensors] == [("x[0]", 0.3, "m"), ("x[1]", 0.2, "m")]
    assert [s.initial for s in with_ranges(plant, {"x": (0, 1)}).states[:2]] == [(0, 1)] * 2
    assert [each.rate for each in with_rates(plant, {"u": 1}).inputs] == [0.5, 1]


@pytest.mark.parametrize("solver", ["auto", "acados"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.3, 5)])
def test_an_algebraic_state_has_the_optimum_of_its_plain_twin(bounds, solver, request):
    if solver == "acados":
        request.getfixturevalue("acados")
    plant = integrator_plant(
        horizon=SHORT,
        algebraics=[dcv.Algebraic("z", guess=0, bounds=bounds)],
        residuals=lambda v: {"z": ca.exp(v.z) - 3 - v.u},
        ode=lambda v: {"x": v.z - 1},
    )
    twin = integrator_plant(
        horizon=SHORT,
        ode=lambda v: {"x": ca.log(3 + v.u) - 1},
        constraints=lambda v: {"z": ca.log(3 + v.u) >= max(bounds[0], -9)},
    )
    same_optimum(plant, twin, 2, solver=solver)


@pytest.mark.parametrize("seed", range(3))
def test_coupled_algebraic_states_and_their_derivatives_are_exact(seed):
    mix = np.eye(2) + np.random.default_rng(seed).uniform(-0.4, 0.4, (2, 2))

    def residuals(z, w, x):
        return [
            1e6 * (w - z[0] * z[1]),
            *ca.vertsplit(mix[::-1] @ z + ca.vertcat(z[1], z[0]) ** 3 - x),
        ]

    plant = integrator_plant(
        algebraics=[dcv.Algebraic("z", size=2), dcv.Algebraic("w")],
        residuals=lambda v: residuals(v.z, v.w, v.x),
        ode=lambda v: {"x": v.u - v.w},
    )
    x = ca.SX.sym("x")
    found = plant.algebraic(x, 0, [])
    miss = ca.vertcat(*residuals(found[:2], found[2], x))
    slopes = ca.jacobian(miss, x)
    check = ca.Function("check", [x], [ca.vertcat(miss, slopes, ca.jacobian(slopes, x))])
    assert np.abs(check(np.linspace(-30, 30, 40)[None]).full()).max() < 1e-7


def test_the_ph_is_the_published_one_and_is_found_over_the_whole_scale():
    plant = setup(case="neutralisation").plant
    held = dataclasses.replace(scenario_from(plant), d=np.tile([0.55, 7], (200, 1)))
    end = dcv.simulate(plant, held, lambda step, x: np.array([15.6]))[0].x[-1]
    assert float(plant.algebraic(end, 15.6, held.d[0])) == pytest.approx(7.026, abs=5e-4)
    for ph in np.linspace(1, 13, 25):
        second = 10 ** (ph - 10.25)
        wa = 10**-ph - 10 ** (ph - 14) - 5e-4 * (1 + 2 * second) / (1 + 10 ** (6.35 - ph) + second)
        assert float(plant.algebraic([wa, 5e-4, 0], 15, held.d[0])) == pytest.approx(ph, abs=1e-9)


@pytest.mark.parametrize("solver", ["ipopt", "fatrop"])
@pytest.mark.parametrize("initial", [0.5, None])
def test_moves_and_dead_time_have_the_optimum_of_their_sampled_twin(initial, solver):
    inputs = with_input(initial=initial, rate=0.4, move_cost=0.3, delay=2)
    plant = integrator_plant(horizon=SHORT, inputs=inputs)
    twin = linear_quadratic(
        horizon=SHORT,
        states=[
            dcv.State(n, initial=s)
            for n, s in zip("xabk", (0, *[initial or 0] * 2, int(bool(initial))), strict=True)
        ],
        inputs=with_input(),
        next_state=lambda v: {"x": v.x + v.b / 2, "a": v.u, "b": v.a, "k": 1},
        running_cost=lambda v: (
            (v.x**2 + v.x * v.b / 2 + v.b**2 / 12 + v.u**2) / 2 + 0.3 * v.k * (v.u - v.a) ** 2
        ),
        constraints=lambda v: {"moves": [v.k * (v.u - v.a) <= 0.4, v.k * (v.a - v.u) <= 0.4]},
    )
    found = same_optimum(plant, twin, 3, solver=solver)
    assert np.abs(np.diff(found.u[:, 0])).max() == pytest.approx(0.4)
    assert (found.u[0, 0] < -1) == (initial is None)


def test_past_inputs_hold_through_an_interval_that_is_split():
    plant = integrator_plant(
        horizon=SHORT,
        inputs=with_input(initial=0, move_cost=1, delay=1),
        ode=lambda v: {"x": 30 * (v.u - v.x)},
        step_cost=lambda v: (v.x - 1) ** 2,
    )
    scenario = started(plant, 1)
    found = optimum(plant, scenario)

    def cost(u):
        return dcv.simulate(plant, scenario, lambda step, x: u[step : step + 1])[0].cost

    assert found.cost == pytest.approx(scipy.optimize.minimize(cost, np.zeros(8)).fun, rel=1e-5)


def test_a_free_end_with_a_limit_on_moves():
    plant = integrator_plant(
        states=[dcv.State("x", initial=0)],
        inputs=with_input(initial=0, rate=0.25),
        horizon=dcv.Horizon("free", steps=12),
        running_cost=lambda v: 1,
        stop=lambda v: v.x >= 3,
    )
    assert optimum(plant).cost == pytest.approx(4 + (3 - 2.5) / 1.25, abs=1e-5)


def test_acados_refuses_moves_in_continuous_time(acados):
    with pytest.raises(dcv.DCVError, match="acados takes no ODE with limits or costs on moves"):
        optimum(integrator_plant(inputs=with_input(rate=1)), solver="acados")


@pytest.mark.parametrize("kind", ["ode", "next_state"])
def test_the_time_is_a_clock(kind):
    def make(states, clock):
        motion = {kind: lambda v: {"x": v.u, **clock(v)}}
        cost = {"running_cost": lambda v: (v.x - ca.sin(v.t)) ** 2 + 0.1 * v.u**2}
        return dcv.Plant(
            "timed", states=states, inputs=with_input(), horizon=SHORT, **motion, **cost
        )

    x, t = dcv.State("x", initial=0), dcv.State("t", initial=0)
    twin = make([x, t], lambda v: {"t": 1 if kind == "ode" else v.t + 0.5})
    same_optimum(make([x], lambda v: {}), twin, 1)
    assert (twin.kept, integrator_plant().kept) == ((), ())


@pytest.mark.parametrize(
    ("wave", "period"),
    [
        (lambda t: ca.sin(2 * np.pi * t / 24) + ca.cos(2 * np.pi * t / 16), 48),
        (lambda t: ca.fmod(t, 5), 5),
        (lambda t: t * ca.sin(t), 0),
    ],
)
def test_the_period_of_the_time_is_found(wave, period):
    plant = integrator_plant(ode=lambda v: {"x": v.u + wave(v.t)})
    assert periods(plant) == pytest.approx([0, period])


@pytest.mark.parametrize("solver", ["auto", "fatrop", "acados"])
@pytest.mark.parametrize(("weight", "best"), [(1, 1.5), (10, 1)])
def test_a_soft_limit_gives_way_by_its_weight(weight, best, solver, request):
    if solver == "acados":
        request.getfixturevalue("acados")
    plant = integrator_plant(
        horizon=SHORT,
        running_cost=lambda v: (v.u - 2) ** 2,
        constraints=lambda v: {"low": dcv.Soft(v.u <= 1, weight=weight)},
    )
    found = optimum(plant, solver=solver)
    accuracy = 1e-3 if solver == "acados" else 1e-6  # it gets a rounded kink, and no slack
    np.testing.assert_allclose(found.u, best, atol=1e-3)
    assert found.cost == pytest.approx(4 * ((best - 2) ** 2 + weight * (best - 1)), rel=accuracy)


@pytest.mark.parametrize(
    "cost",
    [
        {"step_cost": lambda v: abs(v.x) + 0.1 * abs(v.u)},
        {"step_cost": lambda v: ca.fmax(v.x, ca.fmax(-v.x, -1)) - 0.1 * ca.fmin(v.u, -v.u)},
        {"step_cost": lambda v: ca.sqrt(v.x**2) + 0.1 * ca.hypot(v.u, 0 * v.x)},
        {"step_cost": lambda v: ca.log(ca.exp(abs(v.x) + 0.1 * abs(v.u)))},
        {"terminal_constraints": lambda v: {"end": dcv.Soft(v.x == 0, weight=5)}},
    ],
)
def test_kinks_in_a_cost_are_solved(cost):
    plant = integrator_plant(horizon=SHORT, **{"running_cost": lambda v: 1e-3 * v.u**2, **cost})
    found = optimum(plant, started(plant, 1.5))
    expected = 1.5 + 0.5 + 0.3 + 2.5e-3 if "step_cost" in cost else 4e-3 * (1.5 / 4) ** 2
    assert found.cost == pytest.approx(expected, rel=1e-4)


def test_a_kink_that_is_not_convex_gets_no_slack():
    plant = integrator_plant(running_cost=lambda v: abs(abs(v.x) - 1) - ca.fmax(v.u, 0))
    lifted = dcv.epigraph(plant, plant.running_cost)
    assert lifted.size1_in(3) == 1
    tight = lifted(-0.3, 1, [], 0)[2]
    cost, rows, _ = lifted(-0.3, 1, [], tight)
    assert (float(cost), float(ca.mmax(rows))) == pytest.approx((-0.3, 0))


@pytest.mark.parametrize("start", [0.25, 0.673339, 1.9])
def test_a_tank_drains_to_empty(start):
    plant = integrator_plant(
        states=[dcv.State("x", initial=(0.2, 2), bounds=(0, 3))],
        inputs=with_input(bounds=(0, 2)),
        horizon=SHORT,
        ode=lambda v: {"x": v.u - 0.8 * ca.sqrt(v.x)},
    )
    exact, scenario = start**2.5 / 2, started(plant, start)  # the root falls by 0.4 in unit time
    run, finished = dcv.simulate(plant, scenario, lambda step, x: np.zeros(1))
    assert (finished, run.cost, run.x.min()) == (
        True,
        pytest.approx(exact),
        pytest.approx(0, abs=1e-8),
    )
    assert optimum(plant, scenario, solver="auto").cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_table_is_written_out_exactly(kind, dimensions):
    rng = np.random.default_rng(dimensions)
    grids = [np.cumsum(rng.uniform(0.1, 1, n)) for n in (9, 6)[:dimensions]]
    table = ca.interpolant("table", kind, grids, rng.normal(size=2 * 9 * 6 ** (dimensions - 1)))
    plant = integrator_plant(ode=lambda v: table(ca.vertcat(v.x, v.u)[:dimensions])[1])
    assert is_storable(plant.dynamics)
    assert not plant.switches
    for point in [
        *np.transpose([rng.uniform(g[0], g[-1], 30) for g in grids]),
        *zip(*grids, strict=False),
    ]:
        written = plant.dynamics(point[0], point[-1], [])
        assert float(written) == pytest.approx(float(table(point)[1]), abs=1e-9)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize(("price", "best"), [(0.1, 2), (9, -2)])
def test_a_table_that_spans_exactly_an_inputs_range_solves(kind, price, best):
    grid = np.linspace(-2, 2, 5)
    gain = ca.interpolant("gain", kind, [grid], 5 + grid - 0.1 * grid**2)
    plant = integrator_plant(horizon=SHORT, running_cost=lambda v: price * v.u - gain(v.u))
    np.testing.assert_allclose(optimum(plant).u, best, atol=1e-6)


def test_an_optimum_on_a_corner_of_a_table_in_the_dynamics():
    peak = ca.interpolant("peak", "linear", [[-2, 0.5, 2]], [0, 1, 0.2])
    plant = integrator_plant(horizon=SHORT, ode=lambda v: peak(v.u), running_cost=lambda v: -v.x)
    assert optimum(plant, solver="auto").cost == pytest.approx(-8, rel=1e-4)


def test_fishing_has_the_published_relaxed_bound():
    plant = setup(case="fishing").plant
    assert optimum(plant, started(plant, 0.5, 0.7)).cost == pytest.approx(1.344657, abs=2e-6)


def test_between_two_values_the_equations_are_mixed():
    plant = integrator_plant(inputs=[dcv.Input("u", values=[2, 0])], ode=lambda v: 3 * (v.u > 1))
    diagnose(plant)
    assert (float(plant.dynamics(0, 0.5, [])), float(plant.running_cost(0, 0.5, []))) == (0.75, 1)


def disturbed(values, **settings):
    return {"disturbances": [dcv.Disturbance("d", values=values, **settings)]}


def algebraic(residual, **settings):
    return {
        "algebraics": [dcv.Algebraic("z", **settings)],
        "residuals": lambda v: {"z": residual(v)},
    }


STEPS = dcv.Steps((0, 1), 3)
MISTAKES = [
    ({"states": [dcv.State("x", size=0, initial=0)]}, "size 0; give a whole number"),
    ({"states": [dcv.State("x", size=3, initial=([0, 0], 1))]}, "has 2 entries; give one number"),
    (
        {"states": [dcv.State("x", size=2, initial=0)]},
        "ode of 'x' has 1 entries; return a vector of 2",
    ),
    ({"running_cost": lambda v: ca.vertcat(v.x, v.u)}, "has 2 entries; return one number"),
    ({"measurements": [dcv.Measurement("x", size=2)]}, "return a vector of 2"),
    ({"algebraics": [dcv.Algebraic("z")]}, "go together; give both"),
    (algebraic(lambda v: v.x - 1), r"do not determine \['z'\], so the model is not of index 1"),
    (algebraic(lambda v: v.z == v.x), "write `a - b`"),
    (algebraic(lambda v: v.z**2 + 1), "no value of the algebraic 'z'.*closer `guess`"),
    (algebraic(lambda v: v.z, guess=3, bounds=(0, 1)), "give one number within the bounds"),
    ({"inputs": with_input(rate=-1)}, "rate -1; give its largest move"),
    ({"inputs": with_input(move_cost=-1)}, "give a weight of 0 or more"),
    ({"inputs": with_input(delay=-1)}, "`delay` of input 'u' is -1; give a number of steps"),
    ({"inputs": with_input(initial=3)}, "within the bounds"),
    ({"inputs": with_input(dwell=1.5)}, "`dwell` of input 'u' is 1.5; give a whole number"),
    ({"inputs": with_input(values=[1])}, "list two or more numbers"),
    ({"inputs": with_input(values=[0, 3])}, "values of input 'u' is 3"),
    ({"inputs": with_input(values=[0, 1], initial=0.5)}, r"give one of \[0.0, 1.0\]"),
    ({"inputs": with_input(values=[0, 1], rate=0.5)}, "give 1 or more"),
    ({"inputs": with_input(values=[0, 1], dwell=0)}, "`dwell` of input 'u' is 0"),
    (disturbed(STEPS, preview=3), "pass measured=True"),
    (disturbed(STEPS, measured=True, preview=-1), "`preview` of disturbance 'd' is -1"),
    (disturbed((0, 1), measured=True, preview=3), "give Steps, Drift or Profiles"),
    (disturbed(dcv.Profiles([1, 2, 3])), "3 values, and the horizon 30 steps"),
    (disturbed(dcv.Profiles([np.nan] * 30)), "give finite numbers"),
    (disturbed(dcv.Profiles(np.ones((30, 3))), size=2), r"give \(steps, 2\)"),
    (disturbed(dcv.Profiles("missing.csv")), "no such file.*Give its whole path"),
    ({"constraints": lambda v: {"c": dcv.Soft(v.x <= 1, weight=0)}}, "give a positive number"),
    ({"constraints": lambda v: {"c": dcv.Soft(v.x <= 1, weight=v.x)}}, "give a positive number"),
    ({"constraints": lambda v: {"c": dcv.Soft(v.x, weight=1)}}, "must be an inequality"),
    ({"terminal_cost": lambda v: v.u}, "input 'u' cannot be used here"),
]


@pytest.mark.parametrize(("changes", "words"), MISTAKES)
def test_a_mistake_gets_one_line_with_the_fix(changes, words):
    with pytest.raises(dcv.DCVError, match=words) as raised:
        diagnose(integrator_plant(**changes))
    assert "\n" not in str(raised.value)
