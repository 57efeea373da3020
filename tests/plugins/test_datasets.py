import numpy as np
import pytest

from dcvframe import DCVError, Horizon, Measurement, State, Window
from support import A, B, build_dataset, integrator_plant, linear_quadratic, riccati, setup


def test_every_sample_is_optimal_also_after_a_perturbation():
    plant = linear_quadratic(horizon=Horizon("infinite", steps=100))
    dataset = build_dataset(plant, "dataset.scenarios=6", window=Window.of(plant, length=2))
    samples, (cost, gain) = dataset.samples, riccati()
    x, earlier, applied, age = np.split(samples.windows, [2, 4, 5], axis=1)
    np.testing.assert_allclose(samples.u, -x @ gain.T, atol=1e-4)
    np.testing.assert_allclose(samples.cost_to_go, ((x @ cost) * x).sum(axis=1), atol=1e-5)

    full = age[:, 0] == 1
    np.testing.assert_allclose(x[full], (earlier @ A.T + applied @ B.T)[full], atol=1e-7)
    off_path = np.abs(applied + earlier @ gain.T)[:, 0] > 1e-3
    np.testing.assert_array_equal(off_path & full, full & (samples.step == 0))
    assert (off_path & full).sum() == 6 * 2
    assert samples.step.max() == 69


def test_a_fixed_horizon_has_time_as_a_feature_and_perturbations_keep_it():
    plant = integrator_plant(
        horizon=Horizon("fixed", steps=5),
        running_cost=lambda v: v.u**2,
        terminal_cost=lambda v: v.x**2,
    )
    samples = build_dataset(plant, "dataset.scenarios=6").samples
    x, step = samples.windows.T
    assert len(samples) > 6 * 5
    np.testing.assert_allclose(samples.u[:, 0], -x / (1 + 5 - step), atol=1e-6)


def test_the_same_seed_gives_the_same_dataset_with_one_or_two_workers():
    plant = setup("sensors.noise={x2:0.01}").plant
    one, two = (build_dataset(plant, "dataset.scenarios=8", workers=n) for n in (1, 2))
    assert one.samples.digest == two.samples.digest
    assert one.counts == two.counts
    assert build_dataset(plant, "dataset.scenarios=8", seed=1).samples.digest != one.samples.digest


def test_infeasible_scenarios_are_counted_and_left_out():
    plant = integrator_plant(states=[State("x", initial=(-1, 1), bounds=(-0.1, 0.1))])
    dataset = build_dataset(plant, "dataset.scenarios=5", "dataset.sampling=grid")
    assert (dataset.counts.solved, dataset.counts.infeasible, dataset.counts.failed) == (3, 2, 0)
    assert sorted(s.x0[0] for s in dataset.scenarios) == [-0.5, 0, 0.5]


def test_no_feasible_scenario_is_an_error():
    plant = integrator_plant(constraints=lambda v: {"far": v.x >= 50})
    with pytest.raises(DCVError, match=r"none of the 2 scenarios .*2 infeasible.* fail on 'far'"):
        build_dataset(plant, "dataset.scenarios=2")


@pytest.mark.parametrize(("share", "local"), [(0, 0), (0.6, 24), (1, 40)])
def test_the_asked_share_of_scenarios_gives_its_local_optimum(share, local):
    plant = integrator_plant(
        horizon=Horizon("fixed", steps=1), running_cost=lambda v: (v.u**2 - 1) ** 2 + 0.1 * v.u
    )
    samples = build_dataset(plant, "dataset.scenarios=40", f"dataset.local_share={share}").samples
    assert (len(samples), samples.mode.sum()) == (40, local)
    np.testing.assert_array_equal(samples.u[:, 0] > 0, samples.mode == 1)


def test_noise_reaches_the_windows_and_not_the_inputs():
    noisy = integrator_plant(measurements=[Measurement("x", noise=0.1)])
    exact, blurred = (
        build_dataset(plant, "dataset.scenarios=8").samples for plant in (integrator_plant(), noisy)
    )
    np.testing.assert_array_equal(exact.u, blurred.u)
    assert np.std(blurred.windows - exact.windows) == pytest.approx(0.1, rel=0.15)
