import numpy as np
import pytest

import dcvframe as dcv
from dcvframe import Status
from support import integrator_plant, linear_dcv, policy_of, unscaled_features


def remembering():
    """u = y + y_last + u_last, for inputs between -2 and 2."""
    plant = integrator_plant()
    features = unscaled_features(plant, dcv.Window.of(plant, length=2))
    return policy_of(plant, linear_dcv([1, -0.5, -0.5, -0.5, 0]), features)


@pytest.mark.parametrize(
    ("y", "u", "status"),
    [(0.25, -1, Status.ROOT), (-0.9, 2, Status.SATURATED), (1.2, -2, Status.OUTSIDE_DATA)],
)
def test_the_status_says_how_the_input_came_about(y, u, status):
    decision = policy_of(integrator_plant(), linear_dcv([1, 2])).step([y])
    assert (decision.u.tolist(), decision.status, decision.residual) == ([u], status, 0)
    assert decision.status.message


def test_no_root_is_reported_and_lists_no_roots():
    flat = dcv.NetworkDCV(linear_dcv([0, 0], offset=0.5).h, positive_gain=False)
    policy = policy_of(integrator_plant(), flat)
    assert policy.roots([0]).shape == (0, 1)
    assert (policy.step([0]).status, policy.step([0]).residual) == (Status.NO_ROOT, 0.5)


@pytest.mark.parametrize("bad", [[1, 2], [], [np.nan], [np.inf], "warm", None, [[1], [2, 3]]])
def test_a_bad_measurement_raises_and_leaves_the_window(bad):
    policy = remembering()
    policy.step([0.1])
    with pytest.raises(ValueError, match="measurement"):
        policy.step(bad)
    with pytest.raises(ValueError, match="applied input"):
        policy.step([0.9], applied=[np.nan])
    assert policy.step([0.3]).u == pytest.approx([0.3 + 0.1 + 0.2])


def test_roots_and_the_callers_arrays_leave_the_memory_and_reset_clears_it():
    policy, y = remembering(), np.array([0.1])
    policy.step(y).u[0] = y[0] = 99
    np.testing.assert_allclose(policy.roots([0.5]), [[0.8]])
    assert policy.step([0.3]).u == pytest.approx([0.6])
    policy.reset()
    assert policy.step([0.3]).u == pytest.approx([0.6])
    assert policy.step([0.3], applied=[-1]).u == pytest.approx([-0.4])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["newton", "grid"])
@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("forecast", [0, 1])
def test_any_network_and_finite_measurement_give_an_input_within_bounds(
    solver, activation, forecast
):
    rng = np.random.default_rng(0)
    plant = integrator_plant(
        inputs=[dcv.Input("u", bounds=(0.1, 0.7))], ode=lambda v: {"x": v.u * v.x**2}
    )
    data = rng.random((9, 1)), rng.random((9, 1))
    features = dcv.Features.fit(plant, dcv.Window.of(plant), *data, forecast)
    for trial in range(12):
        weights = (3 * rng.normal(size=(6, features.size)), rng.normal(size=(1, 6)))
        biases = (rng.normal(size=6), rng.normal(size=1))
        network = dcv.Network(weights, biases, np.zeros((1, features.size)), activation)
        policy = policy_of(plant, dcv.NetworkDCV(network, trial % 2 == 0), features, solver)
        for y in [*rng.random(3), 1e30, -1.7e308]:
            decision = policy.step([y])
            assert 0.1 <= decision.u[0] <= 0.7
            z, _ = features(features.input_scaling.scale(decision.u[None]), np.array([y]))
            if decision.status is Status.ROOT:
                assert abs(network(z)[0][0, 0]) < 1e-8
            if decision.status is Status.SATURATED:
                assert decision.u[0] in (0.1, 0.7)
