import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.loop.accurate import run_closed_loop
from dcvframe.policy.law import Law
from dcvframe.signals.ports import Ports
from support import build_dataset, integrator_plant, unscaled_features

RAMP = np.arange(10.0, 15.0)[:, None]


def test_a_window_pads_and_then_slides():
    windows = dcv.Window.of(integrator_plant(), length=3).along(RAMP, -RAMP)
    assert windows[[0, 1, 4]].tolist() == [
        [10, 10, 10, 0, 0, 0],
        [11, 10, 10, -10, 0, 1],
        [14, 13, 12, -13, -12, 2],
    ]


def test_a_delay_of_one_gives_the_measurements_and_inputs_before_this_step():
    windows = dcv.Window.of(integrator_plant(), length=2, delay=1).along(RAMP, -RAMP)
    assert windows[4].tolist() == [13, 12, -13, -12, 2]


@pytest.mark.parametrize("kind", ["fixed", "infinite"])
@pytest.mark.parametrize(("length", "delay"), [(1, 0), (3, 0), (1, 1), (3, 2)])
def test_training_and_running_see_the_same_window_on_a_ramp(kind, length, delay):
    """The state is a ramp, and the optimal input a ramp that the policy follows by counting."""
    plant = integrator_plant(
        states=[dcv.State("x", initial=0)],
        measurements=[dcv.Measurement("y", value=lambda v: 100 + v.x, noise=0.01)],
        horizon=dcv.Horizon(kind, steps=8),
        ode=None,
        next_state=lambda v: {"x": v.x + 1},
        running_cost=lambda v: (v.u - 0.1 * (v.x + 1)) ** 2,
    )
    window = dcv.Window.of(plant, length, delay)
    overrides = "dataset.scenarios=1", "dataset.perturbations=0", "dataset.tail=0"
    dataset, seen = build_dataset(plant, *overrides, window=window), []

    class Recorder(dcv.OnlineSolver):
        def solve(self, problem):
            seen.append(problem.h(np.zeros((1, 1)))[0][0, 1:])
            return [dcv.Root(np.array([0.05 * len(seen)]), dcv.Status.ROOT, 0.0)]

    size = 1 + window.size
    echo = dcv.NetworkDCV(dcv.Network.linear(np.eye(size), np.zeros(size)), positive_gain=True)
    law = Law(Ports.of(plant), unscaled_features(plant, window), echo, Recorder())
    policy = dcv.Policy(law, "numpy")
    run_closed_loop(plant, policy, dataset.scenarios[0])
    np.testing.assert_allclose(seen, dataset.samples.windows, atol=1e-6)
    assert seen[7][0] == pytest.approx(107 - delay, abs=0.05)
