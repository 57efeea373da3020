import json
import shutil
import sys

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.policy.policy import changed
from dcvframe.policy.storage import StoredPolicy, write_policy
from support import STORED, command, policy_of, setup


@pytest.fixture
def saved(tmp_path):
    plant, rng = setup().plant, np.random.default_rng(0)
    window = dcv.Window.of(plant, length=2, delay=1)
    u, y = rng.uniform(0, 2, (30, 1)), rng.uniform([0.1, 0.5], [0.4, 0.8], (30, 2))
    features = dcv.Features.fit(plant, window, u, window.along(y, u), forecast_steps=2)
    weights = (rng.normal(size=(4, features.size)), 0.1 * rng.normal(size=(1, 4)))
    h = dcv.Network(weights, (rng.normal(size=4), np.zeros(1)), np.eye(1, features.size))
    policy = policy_of(plant, dcv.NetworkDCV(h, positive_gain=True, cost=h), features, "grid")
    write_policy(StoredPolicy(policy.law, "mlp", "grid", {}, y), tmp_path / "policy")
    return policy, y, tmp_path / "policy"


def test_a_loaded_policy_decides_as_the_saved_one(saved):
    policy, measurements, folder = saved
    loaded = dcv.load_policy(str(folder))
    assert (loaded.ports, loaded.law.solver) == (policy.ports, policy.law.solver)
    for y in measurements:
        np.testing.assert_allclose(loaded.step(y).u, policy.step(y).u, atol=1e-12)


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_a_stored_policy_runs_its_own_step_whatever_the_source_has_become(
    saved, runtime, monkeypatch
):
    policy, [y, *_], folder = saved
    expected = policy.step(y).u
    monkeypatch.setattr("dcvframe.policy.law._without_bias", lambda u, bias: 0 * u)
    loaded = dcv.load_policy(folder, runtime)
    assert loaded.step(y).u == pytest.approx(expected)
    assert changed(loaded).step(y).u != pytest.approx(expected)


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_a_policy_of_format_1_decides_as_when_it_was_written(runtime):
    policy = dcv.load_policy(STORED / "policy", runtime)
    for step in json.loads((STORED / "expected.json").read_text())["steps"]:
        decision = policy.step(step["y"])
        assert (decision.u, decision.status) == (pytest.approx(step["u"], abs=1e-7), step["status"])


@pytest.mark.parametrize("folder", [STORED, STORED.parent / "dataset_2"], ids=["1", "2"])
def test_a_stored_dataset_opens_whole_and_an_edited_one_does_not(folder, tmp_path):
    dataset = dcv.load_dataset(folder / "dataset")
    expected = json.loads((folder / "expected.json").read_text())
    assert dataset.samples.digest == expected["digest"]
    assert len(dataset.scenarios) == dataset.counts.solved == expected["solved"]
    file = shutil.copytree(folder / "dataset", tmp_path / "copy") / "dataset.json"
    file.write_text(file.read_text().replace(dataset.ports.measurements[0].name, "other"))
    with pytest.raises(dcv.DCVError, match="checksum"):
        dcv.load_dataset(file.parent)


def test_running_a_policy_needs_no_training_library_and_no_plant(saved):
    script = (
        "import sys, dcvframe; dcvframe.load_policy(sys.argv[1]).step([0.2, 0.6]);"
        "print(*sys.modules)"
    )
    modules = set(
        command("-c", script, saved[2], program=sys.executable, check=True).stdout.split()
    )
    assert "dcvframe_plugins.online_solvers.searches" in modules
    heavy = {"torch", "pytorch_lightning", "mlflow", "hydra", "omegaconf", "matplotlib", "scipy"}
    assert not modules & {*heavy, "dcvframe_plugins.plants"}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("arrays.npz", lambda data: data[:-9], "do not match their checksum"),
        ("policy.json", lambda data: data[:-9], "is damaged"),
        ("policy.json", lambda data: b"[]", "is damaged"),
        ("policy.json", lambda data: data.replace(b'"delay": 1', b'"delay": 0'), "checksum"),
        ("policy.json", lambda data: data.replace(b'version": ', b'version": 9'), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_policy_is_refused(saved, name, change, message):
    file = saved[2] / name
    file.write_bytes(change(file.read_bytes()))
    with pytest.raises(dcv.DCVError, match=message):
        dcv.load_policy(saved[2])


def test_windows_line_endings_do_no_harm(saved):
    file = saved[2] / "policy.json"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert dcv.load_policy(saved[2]).ports.plant == "cstr"


def test_the_run_folder_gets_a_pointer_to_its_policy(saved):
    with pytest.raises(dcv.DCVError, match=r"Did you mean '.*policy'"):
        dcv.load_policy(saved[2].parent)
