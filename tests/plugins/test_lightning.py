"""Training and tuning in Lightning's loop: resuming, the curves, and the core's own descent."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe_plugins.models import fitting, training
from support import integrator_plant, setup

ADAM = "model.optimizer=adam", "model.batch_size=32"


def attempt(work, task, resumed, *, checkpoints=None):
    """The result, curves and count of checkpoints; or what Ctrl-C leaves after `checkpoints`."""
    kept, curves, labels = dict(resumed), [], []

    def checkpoint(label, value):
        kept[label] = pickle.loads(pickle.dumps(value))
        labels.append(label)
        if len(labels) == checkpoints:
            raise KeyboardInterrupt

    task = replace(task, log=lambda *p: curves.append(p), checkpoint=checkpoint, resumed=resumed)
    training._kept.cache_clear()
    if checkpoints is None:
        return work(task), curves, len(labels)
    with pytest.raises(KeyboardInterrupt):
        work(task)
    return kept


@pytest.fixture(autouse=True)
def checkpoint_at_every_epoch(monkeypatch):
    monkeypatch.setattr(fitting, "_CHECKPOINT_SECONDS", -1)


def training_task():
    plant, x, zeros = integrator_plant(), np.linspace(-1, 1, 120), np.zeros(120, dtype=int)
    u = x**2 + np.random.default_rng(0).normal(0, 0.01, 120)
    samples = dcv.Samples(u[:, None], x[:, None], 0 * x, np.arange(120), zeros, zeros)
    features = dcv.Features.fit(plant, dcv.Window.of(plant), samples.u, samples.windows)
    return dcv.TrainingTask(samples, features, None, None, None, None, None, {})


def tuning_task():
    """A noisy quadratic, one of whose gradients is an outlier and one not finite."""
    target = {"layer.0": np.arange(6.0).reshape(2, 3) / 6, "layer.1": -np.ones((1, 2))}

    def cost(weights):
        return sum(np.sum((weights[name] - each) ** 2) for name, each in target.items())

    def gradient(weights, iteration):
        rng, factor = np.random.default_rng(iteration), {30: 1e6, 60: np.nan}.get(iteration, 1)
        errors = {k: weights[k] - v + rng.normal(0, 0.1, v.shape) for k, v in target.items()}
        return cost(weights), {name: 2 * factor * each for name, each in errors.items()}

    return dcv.TuningTask(
        weights={name: 0 * each for name, each in target.items()},
        iterations=170,
        step_size=0.1,
        gradient=gradient,
        held_out_cost=cost,
        log=None,
        checkpoint=None,
        resumed={},
    )


@pytest.mark.parametrize("optimizer", [(), ADAM, ("model.optimizer=soap",)])
@pytest.mark.parametrize("checkpoints", [1, 7, 10])
def test_interrupted_training_resumes_to_the_same_network_and_curves(optimizer, checkpoints):
    model = setup("model=explicit", "model.hidden=[4]", "model.epochs=30", *optimizer).model

    def fit(task):
        return model.fit(replace(task, rng=np.random.default_rng(0))).describe().arrays

    whole, curves, saved = attempt(fit, training_task(), {})
    kept = attempt(fit, training_task(), {}, checkpoints=checkpoints)
    resumed, resumed_curves, saved_later = attempt(fit, training_task(), kept)
    np.testing.assert_equal(resumed, whole)
    assert resumed_curves == curves
    assert saved_later == saved - checkpoints  # no epoch is done twice


def test_training_that_is_out_of_time_ends_after_one_epoch():
    model = setup("model=explicit", *ADAM).model
    task = replace(training_task(), rng=np.random.default_rng(0), seconds=1e-6)
    assert [epoch for epoch, _ in attempt(model.fit, task, {})[1]] == [0]


def test_lightning_descends_as_the_default_does_and_resumes_to_the_same_weights():
    model, task = setup().model, tuning_task()
    plain = attempt(lambda each: dcv.DCVModel.tune(model, each), task, {})[0]
    assert task.held_out_cost(plain) < 0.01 * task.held_out_cost(task.weights)

    whole, curves, saved = attempt(model.tune, task, {})
    np.testing.assert_equal(whole, plain)
    assert curves[-1][1]["tuning_validation_cost"] == task.held_out_cost(whole)

    kept = attempt(model.tune, task, {}, checkpoints=2)
    resumed, resumed_curves, saved_later = attempt(model.tune, task, kept)
    np.testing.assert_equal(resumed, whole)
    assert (resumed_curves, saved_later) == (curves, saved - 2)
