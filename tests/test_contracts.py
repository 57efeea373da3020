import dataclasses

import pytest

import dcvframe as dcv
from dcvframe import testing
from support import integrator_plant

PLANTS = [
    "cstr",
    "luus",
    "batch_reactor",
    "obstacle",
    "grade_transition",
    "toy_multivalued",
    "toy_discontinuous",
]


@pytest.mark.parametrize("name", PLANTS)
def test_plants(name):
    testing.check_plant(testing.build("plant", name))


@pytest.mark.usefixtures("acados")
@pytest.mark.parametrize("name", ["auto", "ipopt", "fatrop", "acados"])
def test_ocp_solvers(name):
    testing.check_ocp_solver(testing.build("ocp_solver", name))


def test_dataset_builders(tmp_path):
    (tmp_path / "runs.csv").write_text("x,u\n1,-0.6\n0.4,-0.25\n")
    testing.check_dataset_builder(testing.build("dataset", "table", ["dataset.files=runs.csv"]))
    testing.check_dataset_builder(testing.build("dataset", "trajectories", ["dataset.scenarios=4"]))


@pytest.mark.parametrize(("name", "window"), [("mlp", 1), ("explicit", 1), ("linear", 2)])
def test_models(name, window):
    testing.check_model(testing.build("model", name, ["model.epochs=20"] * (window == 1)), window)


@pytest.mark.parametrize("inputs", [1, 3])
@pytest.mark.parametrize("name", ["grid", "newton"])
def test_online_solvers(name, inputs):
    testing.check_online_solver(testing.build("online_solver", name), inputs)


def test_the_checks_catch_broken_components():
    @dataclasses.dataclass
    class Boastful(dcv.OnlineSolver):
        def solve(self, problem):
            return [dcv.Root(problem.guess, dcv.Status.ROOT, 0.0)]

    with pytest.raises(AssertionError, match=r"not 0\.3"):
        testing.check_online_solver(Boastful())
    with pytest.raises(AssertionError, match="unsolved"):
        testing.check_ocp_solver(
            testing.build("ocp_solver", "ipopt", ["ocp_solver.max_iterations=1"])
        )
    with pytest.raises(AssertionError, match="None of 8"):
        testing.check_plant(integrator_plant(constraints=lambda v: {"far": v.x >= 50}))
