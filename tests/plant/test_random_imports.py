"""Random state-space systems and do-mpc controllers, beside what their own libraries compute."""

import casadi as ca
import control
import numpy as np
import pytest

import dcvframe as dcv
from do_mpc_controllers import do_mpc, tank

STEPS = 5


@pytest.mark.parametrize("seed", range(8))
def test_a_named_system_responds_as_in_python_control_in_any_declared_order(seed):
    rng = np.random.default_rng(seed)
    n_x, n_u, n_y = rng.integers(2, 5, 3)
    states, inputs = [f"s{k}" for k in range(n_x)], [f"in{k}" for k in range(n_u)]
    matrices = [rng.normal(size=(r, c)) / 2 for r in (n_x, n_y) for c in (n_x, n_u)]
    system = control.ss(*matrices, 1, states=states, inputs=inputs)
    rows, columns = rng.permutation(n_x), rng.permutation(n_u)
    plant = dcv.Plant.from_state_space(
        system,
        states=[dcv.State(states[k], initial=0) for k in rows],
        inputs=[dcv.Input(inputs[k], bounds=(-9, 9)) for k in columns[1:]],
        disturbances=[dcv.Disturbance(inputs[columns[0]], values=(-1, 1))],
        horizon=dcv.Horizon("fixed", steps=STEPS),
    )
    x, u = rng.normal(size=n_x), rng.normal(size=n_u)
    own = np.append(x[rows], np.zeros(len(plant.kept))), u[columns[1:]], u[columns[:1]]
    assert np.ravel(plant.dynamics(*own))[:n_x] == pytest.approx(system.dynamics(0, x, u)[rows])
    assert np.ravel(plant.algebraic(*own)) == pytest.approx(system.output(0, x, u))


def test_a_matrix_of_transfer_functions_needs_no_slycot():
    above = [[[2], [0], [1, 3]], [[5], [-3], [1]]]
    below = [[[8, 1], [1], [2, 1]], [[1], [7, 1], [4, 2, 1]]]
    plant = dcv.Plant.from_state_space(
        control.tf(above, below),
        states=[dcv.State("x", size=5, initial=0)],
        inputs=[dcv.Input("u", size=3, bounds=(-9, 9))],
        horizon=dcv.Horizon("fixed", steps=STEPS, dt=2),
    )
    u = np.array([1.0, -2, 0.5])
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    run, _ = dcv.simulate(plant, scenario, lambda step, x: u)
    steps = [
        [
            control.step_response(control.tf(*path), run.t).outputs[-1]
            for path in zip(*row, strict=True)
        ]
        for row in zip(above, below, strict=True)
    ]
    assert np.ravel(plant.algebraic(run.x[-1], u, [])) == pytest.approx(steps @ u, rel=1e-6)


def random_controller(rng):
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    aim, gain = model.set_variable("_tvp", "aim"), model.set_variable("_p", "gain")
    model.set_rhs("x", rng.normal(size=(2, 2)) / 2 @ ca.sin(x) + gain * rng.normal(size=2) * u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = STEPS, 0.5
    mpc.settings.n_robust = int(rng.integers(3))
    mpc.set_objective(lterm=(x[0] - aim) ** 2 + rng.random() * u**2, mterm=ca.sumsqr(x))
    mpc.set_rterm(u=rng.random())
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -2, 2
    mpc.set_nl_cons("hard", x[1] * u, ub=rng.random())
    mpc.set_nl_cons("soft", x[0] + aim, ub=-5, soft_constraint=True, penalty_term_cons=rng.random())
    mpc.set_uncertainty_values(gain=[1.3] * int(rng.integers(1, 4)))
    told, pace = mpc.get_tvp_template(), rng.random()

    def ahead(t):
        for step in range(STEPS + 1):
            told["_tvp", step, "aim"] = np.sin(pace * (t + 0.5 * step))
        return told

    mpc.set_tvp_fun(ahead)
    mpc.setup()
    mpc.t0 = 100 * rng.random()
    return mpc


@pytest.mark.parametrize("seed", range(6))
def test_a_controller_has_the_costs_constraints_and_next_states_of_its_own_program(seed):
    """Its scenarios are alike, so one run is a point of the whole tree. The first steps, where
    that has fewer branches and so fewer slacks, are left without a violation."""
    rng = np.random.default_rng(seed)
    mpc = random_controller(rng)
    plant = dcv.Plant.from_do_mpc(mpc, horizon=dcv.Horizon("fixed", steps=STEPS, dt=0.5))
    [drawn], u = dcv.draw_scenarios(plant, 1, "random", 0, "test"), rng.uniform(-2, 2, (STEPS, 1))
    scenario = dcv.Scenario(np.append(rng.normal(size=2), drawn.x0[2:]), drawn.d, drawn.noise)
    run, _ = dcv.simulate(plant, scenario, lambda step, x: u[step])

    point, given, cost = mpc.opt_x(0), mpc.opt_p(0), run.cost
    given["_x0"], given["_tvp"], given["_p"] = run.x[0, :2], mpc.tvp_fun(mpc.t0)["_tvp"], 1.3
    point["_x", STEPS, :, -1] = ca.DM(run.x[-1, :2])
    for k in range(STEPS):
        slack = run.x[k, 0] + scenario.d[k, 0] + 5
        counts = k >= mpc.settings.n_robust
        cost -= plant.soft_weights[0] * slack * (not counts)
        point["_x", k, :, -1], point["_u", k, :] = ca.DM(run.x[k, :2]), ca.DM(u[k])
        point["_eps", k, :] = ca.DM(slack * counts)
    program = ca.Function("program", [mpc.opt_x, mpc.opt_p], [mpc.nlp_obj, mpc.nlp_cons])
    own_cost, rows = (np.ravel(each) for each in program(point, given))
    low, high = np.ravel(mpc.nlp_cons_lb), np.ravel(mpc.nlp_cons_ub)
    assert cost == pytest.approx(own_cost[0])
    assert rows[low == high] == pytest.approx(0, abs=1e-12)
    hard = [
        np.ravel(plant.path(*each))[0]
        for each in zip(run.x, u, scenario.d, run.x[1:], strict=False)
    ]
    assert np.unique((rows - high)[high > 0].round(9)) == pytest.approx(np.unique(hard))


def with_demand(course, start=0):
    def change(mpc):
        told = mpc.get_tvp_template()

        def ahead(t):
            told["_tvp", :, "demand"] = course(float(np.ravel(t)[0]))
            return told

        mpc.set_tvp_fun(ahead)

    mpc = tank(change)
    mpc.t0 = start
    return dcv.Plant.from_do_mpc(mpc).disturbances[0].values


def test_a_late_set_point_is_designed_for_with_its_step():
    profiles = with_demand(lambda t: 0.5 if t < 4000 else 1.4 if t < 9000 else 0.2)
    assert profiles.values == (0.2, 1.4)
    assert {(0.5, 1.4), (1.4, 0.2)} <= {(each[0], each[-1]) for each in profiles.source}


def test_set_points_before_the_controllers_time_are_not():
    assert with_demand(lambda t: 0.5 if t < 4 else 1.4, start=10) == (1.4, 1.4)


@pytest.mark.parametrize("kind", ["list", "interpolation", "missing"])
def test_a_table_that_ends_keeps_its_last_value_and_says_so(kind, caplog):
    from scipy.interpolate import interp1d

    table = np.linspace(0.5, 1.5, 21)
    courses = {
        "list": lambda t: table[round(2 * t)],
        "interpolation": interp1d(np.arange(21) / 2, table),
        "missing": interp1d(np.arange(21) / 2, table, bounds_error=False),
    }
    assert with_demand(courses[kind]).source[0] == pytest.approx([*table, *[1.5] * 15])
    assert "tvp_fun gives no value at t = 10.5" in caplog.text
    with pytest.raises(dcv.DCVError, match=r"tvp_fun gives no value at t = 50 .* set mpc\.t0"):
        with_demand(courses[kind], start=50)


def test_a_ramp_without_end_is_cut_off_with_a_warning(caplog):
    assert with_demand(lambda t: 0.01 * t).values == pytest.approx((0, 0.355))
    assert "keeps reaching new values" in caplog.text
