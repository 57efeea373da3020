import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import dcvframe as dcv
from dcvframe.app.arguments import Settings, split_settings
from dcvframe.app.config import compose
from dcvframe.app.settings import RunSettings
from support import QUICK, integrator_plant, write_plant

SMALL = {
    "dataset": {"scenarios": 24, "starts": 2},
    "model": {"hidden": [6], "epochs": 60, "samples": 400},
    "refinement": {"rounds": 0, "tuning": False, "scenarios": 4},
    "evaluation": {"scenarios": 6, "starts": 2, "stress": False, "runs": 0},
    "workers": 1,
    "report": False,
    "tracking": False,
}


def test_every_key_of_the_config_is_an_argument():
    keys = {field.name for field in dataclasses.fields(RunSettings)}
    assert keys ^ Settings.__optional_keys__ == {"plant", "plant_settings"}


@pytest.mark.parametrize(
    ("settings", "overrides"),
    [
        ({}, ""),
        ({"seed": np.int64(1), "budget": 5}, "seed=1 budget=5"),
        ({"model": "linear"}, "model=linear"),
        ({"model": {"hidden": (5, 4)}}, "model.hidden=[5,4]"),
        ({"model": {"name": "paper_toy", "epochs": 3}}, "model=paper_toy model.epochs=3"),
        ({"baseline": None, "safety": None}, "baseline=none safety=none"),
        ({"estimator": None, "fallback": "ipopt"}, "estimator=none fallback=ipopt"),
        (
            {"refinement": {"rounds": 1}, "tracking": False},
            "refinement.rounds=1 tracking.enabled=false",
        ),
        ({"ranges": {"x1": np.array([0.1, 0.2])}}, "ranges={x1:[0.1,0.2]}"),
        ({"plant_settings": {"k": 330}}, "plant.k=330"),
        ({"dataset": {"name": "table", "files": [Path("a")]}}, "dataset=table dataset.files=[a]"),
        ({"name": "${seed}"}, r"name='\${seed}'"),
    ],
)
def test_arguments_mean_what_the_overrides_do(settings, overrides):
    typed, _ = compose(*split_settings("cstr", settings))
    assert typed == compose(["case=cstr", *overrides.split()])[0]


@pytest.mark.parametrize(
    ("plant", "settings", "message"),
    [
        ("cstrr", {}, "Did you mean 'cstr'"),
        (3, {}, "Pass a dcvframe.Plant"),
        (None, {}, "Choose a case"),
        (Path("nowhere.py"), {}, "no file 'nowhere.py'"),
        ("cstr", {"sead": 1}, "Did you mean 'seed'"),
        ("cstr", {"seed": -1}, "seed=-1 is not valid"),
        ("cstr", {"seed": object()}, "seed"),
        ("cstr", {"budget": "soon"}, "budget='soon' is not valid"),
        ("cstr", {"model": "mpl"}, "Unknown model 'mpl'. Did you mean 'mlp'"),
        ("cstr", {"model": 3}, "a choice's name, or a mapping"),
        ("cstr", {"model": {"epoch": 3}}, "Did you mean 'model.epochs'"),
        ("cstr", {"model": {"hidden": {"a": 3}}}, "model"),
        ("cstr", {"evaluation": 100}, "it should be a mapping"),
        ("cstr", {"evaluation": {"senarios": 9}}, "Did you mean 'evaluation.scenarios'"),
        ("cstr", {"ranges": {"x3": 1}}, "Unknown state or disturbance 'x3'"),
        ("cstr", {"plant_settings": {"tao": 1}}, "Did you mean 'plant.tau'"),
        (integrator_plant(), {"plant_settings": {"k": 1}}, "already built"),
        (integrator_plant(), {"config": {}, "folder": "out", "seed": 1}, "holds every setting"),
    ],
)
def test_a_wrong_argument_is_named_before_any_work(plant, settings, message, tmp_path):
    with pytest.raises(dcv.DCVError, match=message):
        dcv.design(plant, **settings)
    assert not list(tmp_path.iterdir())


def test_a_design_from_a_file_is_that_of_the_overrides_and_of_its_own_config():
    file = Path(write_plant(gain=5))
    result = dcv.design(file, folder="out", seed=2, plant_settings={"gain": 1.0}, **SMALL)
    assert result.folder == Path("out").resolve()
    assert result.report is None
    assert result.verdict == json.loads(Path("out/metrics.json").read_text())["verdict"]
    assert "\nFIT TO USE. The worst finding" in str(result)
    assert result.verdict == "FIT TO USE"
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    for other in (
        dcv.run(str(file), [*QUICK, "seed=2", "plant.settings={gain:1.0}"]),
        dcv.design(result.plant, folder="again", config=config),
    ):
        assert yaml.safe_load((other.folder / "config.yaml").read_text()) == config
        assert other.metrics["policy"]["mean_cost"] == result.metrics["policy"]["mean_cost"]


def test_names_stay_text_in_a_notebook():
    name = "<script>$x$"
    plant = integrator_plant(name=name, constraints=lambda v: {name: v.x <= 3})
    page = dcv.design(plant, **SMALL)._repr_html_()
    assert "<script" not in page
    assert "<style" not in page
    assert "<h2>&lt;script&gt;$x$, seed 0</h2>" in page
    assert "worst violation: &lt;script&gt;$x$" in page
