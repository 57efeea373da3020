"""A DCV with the branches u = -1 and u = 1, whose gate prefers the first wherever it is."""

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.learning.rollout_design import design_rollout
from dcvframe.policy.law import Law
from dcvframe.policy.storage import StoredPolicy, write_policy
from dcvframe.signals.ports import Ports
from deployed import in_every_form
from support import integrator_plant, setup

RUN = np.array([[-2.0], [0.3], [2.0], [5.0]])


def law_for(plant, heads=None, length=1):
    rng, window, n_u = np.random.default_rng(0), dcv.Window.of(plant, length), len(plant.inputs)
    y, u = rng.uniform(-3, 3, (40, 1)), rng.uniform(-2, 2, (40, n_u))
    samples = dcv.Samples.of([dcv.Recording(y, u, 30 * rng.random(40), 0)], window)
    features = dcv.Features.fit(plant, window, samples.u, samples.windows)
    constant = dcv.Network.linear(np.zeros((4, features.size)), np.array([-0.5, 0.5, 1, 0]))
    value = dcv.Network.linear(np.zeros((1, features.size)), np.zeros(1))
    fitted = dcv.BranchDCV(constant, value, 2, 0, 1) if heads is None else heads(features)
    rollout = design_rollout(plant, features, samples)
    return Law(Ports.of(plant), features, fitted, setup().online_solver, None, rollout)


ONE_STEP = {"horizon": dcv.Horizon("fixed", steps=1), "running_cost": lambda v: 0}


@pytest.mark.parametrize(
    ("changes", "inputs"),
    [
        ({"running_cost": lambda v: (v.x - 1) ** 2}, [1, 1, 1, -1]),
        (
            {"running_cost": lambda v: -v.x, "constraints": lambda v: {"top": v.x <= 2}},
            [1, 1, -1, -1],
        ),
        ({**ONE_STEP, "terminal_cost": lambda v: v.x**2}, [1, -1, -1, -1]),
        (
            {
                "horizon": dcv.Horizon("free", steps=9),
                "running_cost": lambda v: 1,
                "stop": lambda v: v.x >= 2.2,
            },
            [-1, -1, 1, -1],
        ),
        ({"measurements": [dcv.Measurement("y", value=lambda v: v.x**3)]}, [-1] * 4),
    ],
)
@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_the_forecast_overrules_the_gate(changes, inputs, runtime):
    policy = dcv.Policy(law_for(integrator_plant(**changes)), runtime)
    assert [policy.step(y).u[0] for y in RUN] == inputs
    assert policy.roots([0])[:, 0].tolist() == [-1, 1]


def test_every_form_agrees_with_two_inputs_an_angle_and_a_window(tmp_path):
    rng = np.random.default_rng(1)

    def heads(features):
        def network(outputs):
            first = np.zeros((6, features.size))
            first[:, features.context_columns] = rng.normal(size=(6, len(features.context_columns)))
            weights = first, rng.normal(size=(5, 6)), rng.normal(size=(outputs, 5)) / 2
            biases = tuple(rng.normal(size=len(each)) / 3 for each in weights)
            return dcv.Network(weights, biases, np.zeros((outputs, features.size)))

        return dcv.BranchDCV(network(9), network(1), 3, -1, 2)

    plant = integrator_plant(
        inputs=[dcv.Input(name, bounds=(-2, 2)) for name in "uw"],
        ode=lambda v: {"x": v.u + v.w * ca.sin(v.x)},
        running_cost=lambda v: ca.cos(v.x) + v.w**2,
    )
    law, run = law_for(plant, heads, length=2), rng.uniform(-20, 20, (30, 1))
    write_policy(StoredPolicy(law, "mlp", "grid", {}, run), tmp_path / "policy")
    forms = in_every_form(dcv.load_policy(tmp_path / "policy").law, [run])
    for rows in forms.values():
        np.testing.assert_allclose(rows, forms["numpy"], atol=1e-9)
    policy = dcv.Policy(law, "numpy")
    np.testing.assert_allclose([policy.step(y).u for y in run], forms["c"][:, 1:], atol=1e-9)


def test_the_model_with_branches_keeps_the_contract():
    from dcvframe import testing

    settings = "model.branches=2", "model.hidden=[4]", "model.epochs=4", "model.learning_rate=0.04"
    testing.check_model(testing.build("model", "mlp", settings))
