import ctypes
import functools
import math
import os
import urllib.request
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
import support
from dcvframe import Disturbance, Horizon, Input, Plant, State
from dcvframe.execution.compiler import compile_library
from dcvframe.solving.guesses import first_guess
from dcvframe_plugins.ocp_solvers.acados import _call, _loaded
from dcvframe_plugins.ocp_solvers.acados_install import installation
from support import (
    integrator_plant,
    linear_quadratic,
    reference_table,
    riccati,
    scenario_from,
    setup,
)

DYNAMIC = ["cstr", "luus", "luus_two_modes", "batch_reactor", "obstacle", "grade_transition"]
SOLVERS = ["ipopt", "fatrop", "acados"]


@pytest.fixture(params=[*SOLVERS, "riccati"])
def optimum(request, acados):
    if request.param == "riccati" and "least_time" in request.node.name:
        pytest.skip("it takes no free final time")
    return functools.partial(support.optimum, solver=request.param, starts=range(3))


@pytest.mark.usefixtures("acados")
@pytest.mark.parametrize(
    ("case", "count"),
    [
        *((case, 1) for case in ("cstr", "luus_two_modes", "grade_transition")),
        *(pytest.param(case, 4, marks=pytest.mark.acceptance) for case in DYNAMIC),
    ],
)
def test_the_solvers_agree_on_every_dynamic_case(case, count):
    plant, compared = setup(case=case).plant, 0
    for scenario in [scenario_from(plant), *dcv.draw_scenarios(plant, 5, "random", 0, "test")][
        :count
    ]:
        names = [*SOLVERS, *["riccati"] * (plant.horizon.kind != "free")]
        solvers = (setup(f"ocp_solver={name}").ocp_solver for name in names)
        found = [
            dcv.find_optima(plant, each, scenario, range(3), all_modes=False) for each in solvers
        ]
        costs = [each.modes[0].trajectory.cost if each.modes else np.nan for each in found]
        np.testing.assert_allclose(costs, costs[0], rtol=1e-3, atol=1e-9)
        compared += bool(found[0].modes)
    assert compared >= count / 2


@pytest.mark.parametrize(
    ("case", "x0", "d", "cost"),
    [
        ("obstacle", [-2, 0], [], 23.6199),
        ("grade_transition", [0.8, 0.5, 134.14, 130], [0.6], 9.9469e-5),
    ],
)
def test_the_reference_optima_with_two_inputs(case, x0, d, cost):
    plant = setup(case=case).plant
    nominal = scenario_from(plant, *x0)
    scenario = dcv.Scenario(nominal.x0, 0 * nominal.d + d, nominal.noise)
    assert support.optimum(plant, scenario, range(4)).cost == pytest.approx(cost, rel=1e-4)


def test_a_fallback_retries_what_fails():
    plant, weak = integrator_plant(), "ocp_solver.max_iterations=1"
    solvers = (setup(weak, f"fallback={name}").ocp_solver for name in ("none", "ipopt"))
    statuses = [dcv.find_optima(plant, each, scenario_from(plant, 1)).status for each in solvers]
    assert statuses == [dcv.SolveStatus.FAILED, dcv.SolveStatus.SOLVED]


@pytest.mark.parametrize("case", ["cstr", "luus"])
@pytest.mark.parametrize("every", [16, pytest.param(1, marks=pytest.mark.acceptance)])
def test_reference_optima(case, every):
    plant, table = setup(case=case).plant, reference_table(case)[::every]
    costs = [support.optimum(plant, scenario_from(plant, *row[:2])).cost for row in table]
    np.testing.assert_allclose(costs, table[:, 2], rtol=1e-4)


def test_published_luus_reactor(optimum):
    def ode(v):
        reaction = (v.b + 0.5) * ca.exp(25 * v.a / (v.a + 2))
        return {"a": reaction - (2 + v.u) * (v.a + 0.25), "b": 0.5 - v.b - reaction}

    plant = Plant(
        "short luus",
        states=[State("a", initial=0.09), State("b", initial=0.09)],
        inputs=[Input("u", bounds=(-1, 5))],
        horizon=Horizon("fixed", steps=20, dt=0.78 / 20),
        ode=ode,
        running_cost=lambda v: v.a**2 + v.b**2 + 0.1 * v.u**2,
    )
    assert optimum(plant, starts=range(4)).cost == pytest.approx(0.13416, rel=1e-4)


def test_published_catalyst_mixing(optimum):
    plant = Plant(
        "catalyst mixing",
        states=[State("a", initial=1), State("b", initial=0)],
        inputs=[Input("u", bounds=(0, 1))],
        horizon=Horizon("fixed", steps=100, dt=0.01),
        ode=lambda v: {"a": v.u * (10 * v.b - v.a), "b": v.u * (v.a - 10 * v.b) - (1 - v.u) * v.b},
        terminal_cost=lambda v: v.a + v.b - 1,
    )
    assert optimum(plant).cost == pytest.approx(-0.048056, rel=1e-4)


def test_published_bryson_denham(optimum):
    plant = Plant(
        "Bryson-Denham",
        states=[State("x", initial=0), State("speed", initial=1)],
        inputs=[Input("u", bounds=(-20, 20))],
        horizon=Horizon("fixed", steps=400, dt=1 / 400),
        ode=lambda v: {"x": v.speed, "speed": v.u},
        running_cost=lambda v: v.u**2 / 2,
        constraints=lambda v: {"wall": v.x <= 0.1},
        terminal_constraints=lambda v: {"x": v.x == 0, "speed": v.speed == -1},
    )
    assert optimum(plant).cost == pytest.approx(40 / 9, rel=1e-4)


def test_a_discrete_plant_matches_riccati(optimum):
    plant, x0 = linear_quadratic(), np.array([0.7, -0.2])
    cost, gain = riccati()
    best = optimum(plant, scenario_from(plant, *x0), tolerance=1e-8)
    assert best.cost == pytest.approx(x0 @ cost @ x0, rel=1e-6)
    np.testing.assert_allclose(best.u[:10], -best.x[:10] @ gain.T, atol=1e-6)


@pytest.mark.parametrize(("size", "price"), [(1e-5, 1e-8), (1e5, 1e8), (1e5, 1e-8)])
def test_units_do_not_change_the_answer(size, price):
    plant = integrator_plant(
        states=[State("x", initial=size)],
        inputs=[Input("u", bounds=(-2 / size, 2 / size))],
        ode=lambda v: {"x": size**2 * v.u},
        running_cost=lambda v: price * ((v.x / size) ** 2 + (size * v.u) ** 2),
    )
    plain = support.optimum(integrator_plant(states=[State("x", initial=1)]))
    np.testing.assert_allclose(support.optimum(plant).u * size, plain.u, atol=1e-6)


def test_varying_disturbances_are_met_in_their_own_step(optimum):
    plant = integrator_plant(
        disturbances=[Disturbance("d", values=(-1, 1), varying=True)],
        running_cost=lambda v: (v.u - v.d) ** 2,
    )
    [scenario] = dcv.draw_scenarios(plant, 1, "random", 0, "test")
    np.testing.assert_allclose(optimum(plant, scenario).u, scenario.d, atol=1e-6)


@pytest.mark.parametrize("goal", [0.1, 1.0, 1.3, 14.9])
def test_least_time_ends_within_a_sampling_interval(optimum, goal):
    plant = integrator_plant(
        horizon=Horizon("free", steps=30, dt=0.25),
        running_cost=lambda v: 1,
        stop=lambda v: v.x >= goal,
    )
    best = optimum(plant)
    assert best.cost == pytest.approx(goal / 2, rel=1e-6)
    assert best.steps == math.ceil(goal / 0.5)
    np.testing.assert_allclose(np.diff(best.t)[:-1], 0.25)


@pytest.mark.usefixtures("acados")
@pytest.mark.parametrize(
    "solver", [*SOLVERS[:2], pytest.param("acados", marks=pytest.mark.acceptance)]
)
def test_batch_reactor_matches_the_analytic_time(solver):
    plant = setup(case="batch_reactor").plant
    for scenario in dcv.draw_scenarios(plant, 2, "grid", 0, "test"):
        best = support.optimum(plant, scenario, (1, 2), solver)
        assert best.cost * scenario.d[0, 0] == pytest.approx(0.954404, rel=2e-5)


def test_substeps_keep_one_input_and_the_same_constraints_for_each_interval():
    plant = integrator_plant(
        states=[State("x", initial=1, bounds=(0.3, 0.9))],
        constraints=lambda v: {"mixed": v.u >= -0.6 * v.x},
    )
    plain, substeps = support.optimum(plant), np.arange(30) % 3 + 2
    split = (
        setup("ocp_solver=ipopt")
        .ocp_solver.solve(plant, scenario_from(plant), dcv.Guess(plain, substeps))
        .trajectory
    )
    np.testing.assert_allclose(split.u, plain.u, atol=1e-5)
    np.testing.assert_allclose(split.costs, plain.costs, atol=1e-6)


def test_infeasible_and_failed_are_told_apart_in_silence(capfd):
    plant = setup().plant
    hot, mild = scenario_from(plant, 0.46, 0.85), scenario_from(plant, 0.2, 0.6)
    assert dcv.find_optima(plant, setup().ocp_solver, hot).status is dcv.SolveStatus.INFEASIBLE
    cut_short = dcv.find_optima(plant, setup("ocp_solver.max_iterations=2").ocp_solver, mild)
    assert (cut_short.status, cut_short.modes) == (dcv.SolveStatus.FAILED, ())
    assert capfd.readouterr() == ("", "")


def test_fatrop_can_be_stopped_from_within_and_then_works_again(monkeypatch, capfd):
    plant, solver = integrator_plant(), setup("ocp_solver=fatrop").ocp_solver
    with monkeypatch.context() as patch:
        patch.setattr("dcvframe_plugins.ocp_solvers.fatrop._TRIALS_PER_ITERATION", 0.015)
        assert "all of its" in dcv.find_optima(plant, solver, scenario_from(plant, 1), [0]).message
    assert dcv.find_optima(plant, solver, scenario_from(plant, 1), [0]).modes
    assert capfd.readouterr() == ("", "")


def test_acados_gets_only_the_arguments_that_its_version_has():
    def newer(ocp, cmake_builder=None, verbose=True):
        return ocp

    def older(acados_ocp, json_file, cmake_builder=None):
        return json_file

    assert [_call(each, "ocp", json_file="file") for each in (newer, older)] == ["ocp", "file"]


def test_an_upgrade_of_acados_changes_what_its_builds_are_named_by(tmp_path, monkeypatch):
    library, module = tmp_path / "lib/libacados.so", tmp_path / "acados_template/__init__.py"
    for file in (library, module):
        file.parent.mkdir()
        file.touch()
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(tmp_path))
    names = [installation(SimpleNamespace(__file__=module))]
    for file in (library, module):
        os.utime(file, (1, 1))
        names.append(installation(SimpleNamespace(__file__=module)))
    assert names[0] != names[1] != names[2]


def test_an_acados_library_that_does_not_load_is_built_again():
    sources = iter(["int gone(void); int f(void) { return gone(); }", "int f(void) { return 7; }"])
    library = dcv.cache_folder("acados/again") / "f.so"

    def generate(folder):
        (folder / "f.c").write_text(next(sources))
        compile_library(folder / "f.c", library, [])

    assert _loaded("acados/again", generate, lambda: ctypes.CDLL(str(library))).f() == 7


def test_a_failed_download_of_the_renderer_says_so():
    def generate(folder):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(f"http://127.0.0.1:{support.free_port()}/t_renderer")

    with pytest.raises(dcv.DCVError, match=r"t_renderer, and could not download it .*TERA_PATH"):
        _loaded("acados/offline", generate, dict)


@pytest.mark.parametrize(("steps", "is_riccatis"), [(30, False), (600, True)])
def test_only_a_short_problem_gets_a_second_opinion_on_its_infeasibility(steps, is_riccatis):
    plant = integrator_plant(
        states=[dcv.State("x", initial=0, bounds=(-1, 1))],
        horizon=dcv.Horizon("fixed", steps=steps, dt=30 / steps),
        ode=lambda v: {"x": v.u + 3},
    )
    scenario = scenario_from(plant)
    guess = dcv.Guess(first_guess(plant, scenario, 0), np.ones(steps, int))
    found = setup().ocp_solver.solve(plant, scenario, guess)
    assert found.status is dcv.SolveStatus.INFEASIBLE
    assert ("penalised" in found.message) == is_riccatis
