from dataclasses import replace

import numpy as np
import pytest
import torch

import dcvframe as dcv
from dcvframe_plugins.models import contrast, training
from dcvframe_plugins.models.branches import find_branches
from dcvframe_plugins.models.perceptron import Perceptron
from dcvframe_plugins.models.selection import held_out, thin
from support import integrator_plant, policy_of, setup

X = np.linspace(-1, 1, 120)
ADAM = "model.optimizer=adam", "model.batch_size=32", "model.learning_rate=0.03", "model.epochs=200"


def samples_of(x, u, cost=0.0, mode=0):
    zeros = np.zeros(len(x), dtype=int)
    return dcv.Samples(
        u[:, None], x[:, None], cost + 0.0 * x, np.arange(len(x)), mode + zeros, zeros
    )


def ignore(*arguments):
    pass


def fitted(samples, *overrides, seed=0, log=ignore):
    plant, rng = integrator_plant(), np.random.default_rng(seed)
    features = dcv.Features.fit(plant, dcv.Window.of(plant), samples.u, samples.windows)
    model = setup("model.hidden=[8,8]", "model.epochs=50", *overrides).model
    task = dcv.TrainingTask(samples, features, rng, log, None, None, ignore, {})
    fit = model.fit(task)
    return policy_of(plant, fit, features, "grid")


def law(policy, xs):
    return np.array([policy.reset() or policy.step([x]).u[0] for x in xs])


@pytest.mark.parametrize(
    ("overrides", "tolerance"),
    [
        ((), 0.002),
        (("model=explicit",), 0.002),
        (("model.loss=local",), 0.01),
        (("model.radius=0.3", "model.tau=5", "model.shortcut=false"), 0.005),
        (("model.activation=softplus",), 0.005),
        (("model.activation=relu",), 0.05),
        (("model.optimizer=soap",), 0.01),
        ((*ADAM, "model.loss=contrastive"), 0.05),
        ((*ADAM, "model.loss=local"), 0.05),
    ],
)
def test_a_smooth_law_is_learned(overrides, tolerance):
    between = np.linspace(-0.9, 0.9, 17)
    policy = fitted(samples_of(X, np.sin(2 * X)), *overrides)
    np.testing.assert_allclose(law(policy, between), np.sin(2 * between), atol=tolerance)


@pytest.mark.parametrize("model", ["mlp", "explicit"])
def test_the_saturation_rule_makes_the_corner_exact(model):
    samples, xs = samples_of(X, np.clip(4 * X, -2, 2)), np.linspace(-1, 1, 201)
    errors = [
        np.abs(law(fitted(samples, f"model={model}", rule), xs) - np.clip(4 * xs, -2, 2)).max()
        for rule in ("model.saturation=true", "model.saturation=false")
    ]
    assert errors[0] < 0.002 < errors[1]


@pytest.mark.parametrize("model", ["mlp", "explicit"])
def test_a_long_stretch_on_a_bound_stays_exactly_on_it(model):
    policy = fitted(samples_of(X, np.maximum(-2, -2 - 3 * X)), f"model={model}")
    z, _ = policy.law.features(np.full((50, 1), -1.0), np.linspace(0.2, 1, 50)[:, None])
    assert policy.law.dcv.evaluate(z)[0].min() > 0.015


def test_the_better_branch_is_taken_where_an_explicit_law_takes_the_mean():
    """The branches u = ±1 cost 1 ± x, and most of the samples come from the worse one."""
    x = np.linspace(-1, 1, 240)
    mode = (np.arange(240) % 5 < 3).astype(int)
    u = np.where(mode, 1, -1) * np.sign(x)
    samples, xs = samples_of(x, u, 1 + u * x, mode), np.array([-0.8, -0.3, 0.3, 0.8])
    policy = fitted(samples)
    np.testing.assert_allclose(policy.roots([0.5]), [[-1], [1]], atol=0.01)
    np.testing.assert_allclose(law(policy, xs), -np.sign(xs), atol=0.01)
    assert np.abs(law(fitted(samples, "model=explicit"), xs)).max() < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_falls_between_the_samples_on_either_side_of_it(seed):
    x, xs = np.linspace(-1, 1, 500), np.linspace(-0.05, 0.05, 401)
    full_size = "model.hidden=[16,16]", "model.epochs=200"
    policy = fitted(samples_of(x, x + 0.5 * np.sign(x)), *full_size, seed=seed)
    offsets = law(policy, xs) - xs
    np.testing.assert_allclose(np.abs(offsets), 0.5, atol=0.015)
    beyond = np.abs(xs) > x[250]
    np.testing.assert_array_equal(np.sign(offsets[beyond]), np.sign(xs[beyond]))


def test_scatter_is_averaged_and_not_taken_for_branches():
    """The scatter is skewed: its likeliest value lies 0.25 below its mean."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1000)
    policy = fitted(samples_of(x, x + rng.exponential(0.25, 1000) - 0.25), "model.epochs=30")
    for each in (-0.5, 0.0, 0.5):
        np.testing.assert_allclose(policy.roots([each]), [[each]], atol=0.06)


def test_training_ends_once_only_noise_is_left():
    noise, epochs = np.random.default_rng(0).normal(0, 0.01, len(X)), []
    samples, log = samples_of(X, X + noise), lambda epoch, _: epochs.append(epoch)
    policy = fitted(samples, "model=explicit", "model.epochs=200", log=log)
    assert 10 <= max(epochs) < 50
    np.testing.assert_allclose(law(policy, X[::10]), X[::10], atol=0.01)


def test_training_repeats_with_its_seed_and_leaves_torch_as_it_was(capfd):
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    first, second = (law(fitted(samples_of(X, X**2), "model.epochs=5"), X[:5]) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (torch.get_default_dtype(), torch.get_num_threads()) == before[1:]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("activation", ["tanh", "relu", "softplus"])
@pytest.mark.parametrize("hidden", [(), (5,), (4, 3)])
def test_written_out_derivatives_equal_autograd(activation, hidden):
    rng = np.random.default_rng(1)
    network = Perceptron(hidden, activation, rng.normal(size=(2, 3)))
    weights, z = network.initial(rng), torch.from_numpy(rng.normal(size=(6, 3)))
    by_weights, by_z = torch.vmap(torch.func.jacrev(network.output, (0, 1)), (None, 0))(weights, z)
    np.testing.assert_allclose(
        network.jacobian(weights, z, z[:, :2]), z[:, :2, None] * by_weights, atol=1e-12
    )
    slopes = torch.from_numpy(rng.normal(size=(6, 3, 2)))
    np.testing.assert_allclose(network.with_gain(weights, z, slopes)[1], by_z @ slopes, atol=1e-12)
    value, jacobian = network.export(weights)(z.numpy())
    np.testing.assert_allclose(value, network.output(weights, z), atol=1e-12)
    np.testing.assert_allclose(jacobian, by_z, atol=1e-12)


def test_thinning_keeps_first_steps_and_drops_the_steady_state():
    windows = np.concatenate([np.zeros(10_000), np.linspace(-1, 1, 200)])[:, None]
    kept = thin(windows, np.array([3, 4]), 100, np.random.default_rng(0))
    assert len(set(kept)) == 100
    assert {3, 4} <= set(kept)
    assert (kept < 10_000).sum() < 20


def test_validation_takes_whole_scenarios():
    samples = samples_of(X, X)[np.arange(1200) % 120]
    held = held_out(samples, 0.1, np.arange(100), np.random.default_rng(0))
    assert held.sum() == 120
    assert samples.scenario[held].min() >= 100
    assert not set(samples.scenario[held]) & set(samples.scenario[~held])


def test_contrastive_points_cover_all_inputs_but_stay_clear_of_another_branch():
    u, rng = np.where(X > 0, 0.5, -0.5)[:, None], np.random.default_rng(0)
    branches = find_branches(X[:, None], u, np.zeros(120, dtype=int))
    assert np.abs(X[branches.opposites]).max() < 0.12
    points = contrast.within_branch(branches, 200, rng).u[..., 0]
    assert points[60].min() >= 0.1
    assert points[100].min() < -0.9
    assert (
        len(find_branches(X[:, None], np.sin(5 * X)[:, None], np.zeros(120, dtype=int)).opposites)
        == 0
    )


def test_a_network_goes_on_as_the_same_function():
    rng, network = np.random.default_rng(0), Perceptron((4, 3), "tanh", np.eye(2, 3))
    weights = network.initial(rng)
    assert torch.equal(network.parameters_of(network.export(weights)), weights)


@pytest.mark.parametrize("optimizer", ["lm", "adam", "soap"])
def test_the_settings_that_a_user_gives_are_the_ones_used(optimizer, monkeypatch):
    used, train = [], training.train
    monkeypatch.setattr(
        training, "train", lambda own, *a, **k: used.append(own) or train(own, *a, **k)
    )
    given = f"model.optimizer={optimizer}", "model.hidden=[5,3]", "model.batch_size=7"
    plant, samples = integrator_plant(), samples_of(X, X)
    features = dcv.Features.fit(plant, dcv.Window.of(plant), samples.u, samples.windows)
    task = dcv.TrainingTask(
        samples, features, np.random.default_rng(0), ignore, None, None, ignore, {}
    )
    model = setup(*given, "model.epochs=2").model
    first = model.fit(replace(task, many_modes=True))
    assert {(e.optimizer, e.hidden, e.batch_size) for e in used} == {(optimizer, (5, 3), 7)}
    assert model.widened(replace(task, previous=first)) is first


def test_levenberg_marquardt_is_refused_for_heads():
    with pytest.raises(dcv.DCVError, match=r"cannot train model\.branches=4"):
        setup("model.optimizer=lm", "model.branches=4")


def test_levenberg_marquardt_is_refused_for_a_large_network():
    with pytest.raises(dcv.DCVError, match="limit for lm is 10,000"):
        setup("model.optimizer=lm", "model.hidden=[500,500]")
