"""Models that users already have: state-space systems and do-mpc controllers."""

import dataclasses

import casadi as ca
import control
import numpy as np
import pytest
import scipy.signal

import dcvframe as dcv
from do_mpc_controllers import STARTS, carts, demand, do_mpc, first_input, oscillator, tank
from support import A, B, R, optimum, riccati, scenario_from

C, D = np.array([[1.0, 2.0]]), np.array([[0.5]])


def imported(system, dt=1.0, **changes):
    parts = {
        "states": [dcv.State("x", size=2, initial=(-1, 1))],
        "inputs": [dcv.Input("u", bounds=(-6, 6))],
        "horizon": dcv.Horizon("infinite", steps=60, dt=dt),
        "running_cost": lambda v: ca.sumsqr(v.x) + R * v.u**2,
    }
    return dcv.Plant.from_state_space(system, **(parts | changes))


@pytest.mark.parametrize(
    "system",
    [(A, B, C, 0, 1), scipy.signal.StateSpace(A, B, C, 0, dt=1), control.ss(A, B, C, 0, True)],
)
def test_a_discrete_system_has_riccatis_optimum(system):
    plant, x = imported(system), np.array([0.5, -0.2])
    assert optimum(plant, scenario_from(plant, *x)).cost == pytest.approx(x @ riccati()[0] @ x)


@pytest.mark.parametrize("kind", [lambda *m: m, scipy.signal.StateSpace, control.ss])
def test_a_continuous_system_with_feedthrough_responds_as_in_scipy(kind):
    plant, u = imported(kind(-A, B, C, D), dt=0.5), np.sin(np.arange(60.0))
    scenario = scenario_from(plant, 1, -1, 0)
    run, _ = dcv.simulate(plant, scenario, lambda step, x: u[step : step + 1])
    sampled = scipy.signal.cont2discrete((-A, B, C, D), 0.5)
    _, y, x = scipy.signal.dlsim(sampled, u, x0=[1, -1])
    np.testing.assert_allclose(run.x[:-1, :2], x, atol=1e-9)
    assert float(plant.algebraic(run.x[7], u[7], [])) == pytest.approx(y[7, 0])
    # A sensor is read before the new input is set.
    read = dcv.readings(plant, scenario, run.x[:-1])[:, 0]
    np.testing.assert_allclose(read, x @ C[0] + 0.5 * np.append(0, u[:-1]), atol=1e-9)


@pytest.mark.parametrize(
    ("system", "changes", "words"),
    [
        ((A, B, C), {}, "give \\(A, B, C, D\\)"),
        ((A, B.T, C, 0), {}, r"B has the shape \(1, 2\).*need \(2, 1\)"),
        ((A, B, C, 0, 0.1), {}, "dt=0.1 and the horizon dt=1"),
        ((A * np.nan, B, C, 0), {}, "A holds a NaN"),
        ((A + 1j, B, C, 0), {}, "A has complex entries"),
        ((A, B, np.eye(2), [[1, 2]]), {}, r"D has the shape \(1, 2\).*need \(2, 1\)"),
        (control.ss(A, B, C, 0, states=["x[1]", "v"]), {}, r"'x\[1\]' has two places"),
        ((A, B, C, 0), {"ode": lambda v: v.x}, "leave out `ode`"),
    ],
)
def test_a_wrong_system_is_named(system, changes, words):
    with pytest.raises(dcv.DCVError, match=f"^Plant 'state_space': .*{words}.*$"):
        imported(system, **changes)


@pytest.mark.parametrize(
    ("make", "x0"),
    [
        (oscillator, [1.4, 0.2]),
        (lambda: oscillator(symbols="MX"), [-1, 0.5]),
        (carts, [-0.7, 0.7, 0.3, -0.3]),
        (tank, [0.4]),
    ],
)
def test_over_do_mpcs_own_horizon_the_optimum_is_its_own(make, x0):
    mpc = make()
    horizon = dcv.Horizon("fixed", steps=mpc.settings.n_horizon, dt=mpc.settings.t_step)
    plant = dcv.Plant.from_do_mpc(mpc, horizon=horizon)
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    found = optimum(plant, dataclasses.replace(scenario, x0=np.r_[x0, scenario.x0[len(x0) :]]))
    assert found.u[0] == pytest.approx(first_input(mpc, x0), abs=2e-3)
    cost = ca.Function("cost", [mpc.opt_x, mpc.opt_p], [mpc.nlp_obj])
    assert found.cost == pytest.approx(float(cost(mpc.opt_x_num, mpc.opt_p_num)), rel=1e-3)


def test_parameters_become_disturbances():
    [nominal] = dcv.Plant.from_do_mpc(oscillator()).disturbances
    robust = oscillator(lambda mpc: setattr(mpc.settings, "n_robust", 1))
    [uncertain] = dcv.Plant.from_do_mpc(robust).disturbances
    assert (nominal.values, uncertain.values, uncertain.measured) == ((0.6, 0.6), (0.4, 0.8), False)
    plant = dcv.Plant.from_do_mpc(tank(), STARTS[tank])
    [told] = plant.disturbances
    assert (told.preview, plant.horizon.steps, plant.states[0].initial) == (12, 36, (0.3, 2))
    np.testing.assert_allclose(told.values.source[3], demand(0.5 * np.arange(3, 39)))
    own = dcv.Disturbance("demand", values=(0.5, 1), measured=True)
    assert dcv.Plant.from_do_mpc(tank(), disturbances=[own]).disturbances == (own,)


def test_integer_inputs_terminal_bounds_and_a_written_move_penalty():
    model = do_mpc.model.Model("discrete")
    x, stage = model.set_variable("_x", "x"), model.set_variable("_u", "stage", 1, True)
    model.set_rhs("x", 0.9 * x + 0.1 * stage)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 4, 1
    mpc.set_objective(lterm=(x - 1) ** 2, mterm=x**2)
    mpc.set_rterm(0.7 * (stage - mpc.u_prev["stage"]) ** 2)
    mpc.bounds["lower", "_u", "stage"], mpc.bounds["upper", "_u", "stage"] = 0, 3
    mpc.terminal_bounds["upper", "x"] = 2
    mpc.setup()
    plant = dcv.Plant.from_do_mpc(mpc, {"stage": 2})
    [own] = plant.inputs
    assert (own.values, own.initial, own.move_cost) == ((0, 1, 2, 3), 2, pytest.approx(0.7))
    assert plant.terminal_names == ("x high",)


EDITABLE = "nlp_obj", "nlp_cons", "nlp_cons_lb", "nlp_cons_ub", "ub_opt_x"


def edit(part):
    def change(mpc):
        mpc.prepare_nlp()
        last = mpc.opt_x["_x", -1, 0, -1]
        if part == "nlp_obj":
            mpc.nlp_obj += ca.sumsqr(last)
        elif part == "nlp_cons":
            mpc.nlp_cons.append(last[0])
            mpc.nlp_cons_lb.append(np.zeros(1))
            mpc.nlp_cons_ub.append(np.zeros(1))
        elif part.startswith("nlp_cons_"):
            getattr(mpc, part)[-1] = np.array([0.1])
        else:
            mpc.ub_opt_x["_u", 0] = 0
        mpc.create_nlp()

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        *((edit(part), part) for part in EDITABLE),
        (lambda m: setattr(m.settings, "nl_cons_single_slack", True), "nl_cons_single_slack"),
        (lambda m: m.set_rterm(ca.fabs(m.model.u["force"] - m.u_prev["force"])), "rterm"),
        (lambda m: m.bounds.__setitem__(("upper", "_u", "force"), np.inf), "'force' needs both"),
    ],
)
def test_what_is_not_carried_over_is_refused_by_name(change, words):
    with pytest.raises(dcv.DCVError, match=f"^Plant 'do_mpc': .*{words}.*$"):
        dcv.Plant.from_do_mpc(oscillator(change))


def test_a_wrong_call_is_named():
    mpc = carts()
    for arguments, options, words in [
        ([mpc.model], {}, "pass the controller"),
        ([do_mpc.controller.MPC(mpc.model)], {}, r"call mpc.setup\(\)"),
        ([mpc, {"y": 1}], {}, "Unknown state or input 'y'"),
        ([mpc], {"horizon": dcv.Horizon("fixed", steps=3)}, "dt=0.3"),
    ]:
        with pytest.raises(dcv.DCVError, match=words):
            dcv.Plant.from_do_mpc(*arguments, **options)
