import collections
import os
import sys

import numpy as np
import pandas as pd
import pytest

import dcvframe as dcv
from dcvframe import Status
from support import STORED, command, integrator_plant, linear_dcv, policy_of, unscaled_features


@pytest.fixture(params=["numpy", "compiled"])
def remembering(request):
    """u = y + y_last + u_last, for inputs between -2 and 2."""
    plant = integrator_plant()
    features = unscaled_features(plant, dcv.Window.of(plant, length=2))
    law = policy_of(plant, linear_dcv([1, -0.5, -0.5, -0.5, 0]), features).law
    return dcv.Policy(law, request.param)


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
def test_a_bad_measurement_raises_and_leaves_the_window(remembering, bad):
    policy = remembering
    policy.step([0.1])
    with pytest.raises(ValueError, match="measurement"):
        policy.step(bad)
    with pytest.raises(ValueError, match="applied input"):
        policy.step([0.9], applied=[np.nan])
    assert policy.step([0.3]).u == pytest.approx([0.3 + 0.1 + 0.2])


def test_roots_and_the_callers_arrays_leave_the_memory_and_reset_clears_it(remembering):
    policy, y = remembering, np.array([0.1])
    policy.step(y).u[0] = y[0] = 99
    np.testing.assert_allclose(policy.roots([0.5]), [[0.8]])
    assert policy.step([0.3]).u == pytest.approx([0.6])
    policy.reset()
    assert policy.step([0.3]).u == pytest.approx([0.6])
    assert policy.step([0.3], applied=[-1]).u == pytest.approx([-0.4])


def test_branches_of_equal_cost_do_not_take_turns():
    """h has roots near u = ±1, whose costs differ by a little noise in y."""
    weights = (np.array([[8.0, 0]]), np.array([[-0.5]]))
    h = dcv.Network(weights, (np.zeros(1), np.zeros(1)), np.eye(1, 2))
    corners = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1.0]])
    cost = dcv.Network(
        (corners, np.array([[1, 1, -1, -1.0]])),
        (np.zeros(4), np.zeros(1)),
        np.zeros((1, 2)),
        "relu",
    )
    policy = policy_of(integrator_plant(), dcv.NetworkDCV(h, True, cost), solver="grid")
    sides = [np.sign(policy.step([y]).u[0]) for y in [1e-4, -1e-4, 1e-4, -1e-4, -0.1]]
    assert sides == [-1, -1, -1, -1, 1]


def test_without_a_compiler_it_runs_in_numpy_and_says_so(tmp_path):
    script = f"import dcvframe; print(dcvframe.load_policy({str(STORED / 'policy')!r}).runtime)"
    bare = os.environ | {"CC": "no-such-compiler", "DCVFRAME_CACHE": str(tmp_path)}
    done = command("-c", script, program=sys.executable, env=bare, check=True)
    assert done.stdout == "numpy\n"
    assert "No C compiler was found" in done.stderr


@pytest.fixture(params=["numpy", "compiled"])
def difference(request):
    """u = x - target."""
    plant = integrator_plant(disturbances=[dcv.Disturbance("target", values=0, measured=True)])
    return dcv.Policy(policy_of(plant, linear_dcv([1, -0.5, 0.5])).law, request.param)


def test_labelled_readings_are_read_by_name(difference):
    named = {"target": 0.25, "spare": 9.0, "x": 1.0}
    table, row = pd.DataFrame([named]), collections.namedtuple("Row", named)(**named)
    for y in (named, pd.Series(named), table, table.to_records()[0], row, pd.Series([1, 0.25])):
        assert difference.step(y, applied={"u": 0}).u == pytest.approx([0.75])
        assert difference.roots(y)[0] == pytest.approx([0.75])
    with pytest.warns(UserWarning, match="read in the order"):
        assert difference.step(pd.Series({"LI1": 1, "SP1": 0.25})).u == pytest.approx([0.75])
    for y in ({"x": 1}, pd.Series({"target": 0, "X": 1}), pd.Series([1, 2], ["x", "x"])):
        with pytest.raises(ValueError, match="once among the labels"):
            difference.step(y)


@pytest.mark.filterwarnings("ignore:.*masked element")
def test_a_masked_reading_is_refused(difference):
    lost = np.ma.masked_array([1, 2], mask=[False, True])
    for y in (lost, list(lost), [lost[:1], lost[1:]], {"x": 1, "target": np.ma.masked}):
        with pytest.raises(ValueError, match="'target' is nan or masked"):
            difference.step(y)
    assert difference.step(np.ma.masked_array([1, 0.25])).u == pytest.approx([0.75])


def test_a_network_of_the_wrong_size_is_refused_and_never_run_as_c():
    with pytest.raises(dcv.DCVError, match="reads 3 features, but there are 2"):
        policy_of(integrator_plant(), linear_dcv([1, 0, 0])).step([0])
