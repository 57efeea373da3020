import hydra
import numpy as np
import pytest
from hydra.core.global_hydra import GlobalHydra

import dcvframe as dcv
from dcvframe.app.config import compose, quoted
from support import ROOT, integrator_plant, setup

BAD_INPUT = [
    ("case=cstrr", ["Unknown case 'cstrr'", "Did you mean 'cstr'", "luus"]),
    ("model=tree", ["Unknown model 'tree'", "explicit", "mlp"]),
    ("model.name=tree", ["Unknown model 'tree'", "explicit, linear, mlp"]),
    ("online_solver=bisect", ["Unknown online_solver 'bisect'", "grid, newton"]),
    ("model.epoch=3", ["Unknown key 'model.epoch'", "Did you mean 'model.epochs'"]),
    ("+model.epoch=3", ["Unknown key 'model.epoch'", "model.hidden"]),
    ("sead=1", ["Unknown key 'sead'", "Did you mean 'seed'"]),
    ("+sead=1", ["Unknown key 'sead'", "Did you mean 'seed'"]),
    ("modle.epochs=3", ["Unknown key 'modle'", "Did you mean 'model'"]),
    ("model.epochs=0", ["model.epochs=0", "greater than 0"]),
    ("model.epochs=many", ["model.epochs='many'", "valid integer"]),
    ("model.epochs=true", ["model.epochs=True", "number"]),
    ("model.samples=true", ["model.samples=True", "number"]),
    ("model.tau=inf", ["model.tau=inf", "finite"]),
    ("model.hidden=[8,-1]", ["model.hidden.1=-1"]),
    ("model.optimizer=sgd", ["model.optimizer='sgd'", "'lm', 'adam' or 'soap'"]),
    ("baseline.epochs=0", ["baseline.epochs=0"]),
    ("dataset.sampling=halton", ["'random', 'sobol' or 'grid'"]),
    ("dataset.tail=1", ["dataset.tail=1", "less than 1"]),
    ("plant.tau=fast", ["plant.tau='fast'"]),
    ("plant.tau=nan", ["plant.tau=nan", "finite"]),
    ("seed=-1", ["seed=-1"]),
    ("workers=0", ["workers=0"]),
    ("window.length=0", ["window.length=0"]),
    ("sensors.use=[T]", ["Unknown measurement 'T'", "x1, x2"]),
    ("sensors.noise={x2:-1}", ["sensors.noise.x2=-1"]),
    ("~model.epochs", ["model.epochs is missing"]),
    ("window.length=1000000", ["window.length=1000000", "less than or equal to 200"]),
    ("dataset.scenarios=1000000000", ["less than or equal to 100000"]),
    ("model.hidden=[1000,1000]", ["limit for soap is 1,000,000"]),
    ("safety.rates={v:1}", ["Unknown input 'v'"]),
    ("ranges={x3:1}", ["Unknown state or disturbance 'x3'"]),
    ("ranges={x1:[1,0]}", ["`initial` of state 'x1'"]),
    ("seed=(", ["Cannot read 'seed=('"]),
]


@pytest.mark.parametrize(("override", "phrases"), BAD_INPUT)
def test_bad_input_is_named_before_any_work(override, phrases, tmp_path):
    with pytest.raises(dcv.DCVError) as caught:
        dcv.run("cstr", [override])
    for phrase in phrases:
        assert phrase in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_the_pi_baseline_says_which_window_it_needs():
    with pytest.raises(dcv.DCVError, match=r"set window\.length=2"):
        setup("model=linear", "window.length=1")


NEED_A_FILE = ("table", "signals", "file")
CHOICES = [file for file in sorted(ROOT.glob("conf/*/*.yaml")) if file.stem not in NEED_A_FILE]


@pytest.mark.usefixtures("acados")
@pytest.mark.parametrize("file", CHOICES, ids=lambda file: file.stem)
def test_every_choice_builds(file):
    assert isinstance(setup(f"{file.parent.name}={file.stem}").plant, dcv.Plant)


def test_the_baseline_gets_the_models_size_and_effort():
    parts = setup("model.hidden=[5]", "model.epochs=7")
    assert all(getattr(parts.model, key) == value for key, value in vars(parts.baseline).items())
    assert setup("model=linear").baseline == setup("model=explicit").model
    assert setup("model=explicit").baseline is setup("baseline=none").baseline is None


@pytest.mark.parametrize("name", ["../../up", "it's ${seed}", "a\\${b} \\", "Δp, [x]=1", "1"])
def test_any_name_stays_text_and_one_folder(name):
    config, folder = compose([f"name={quoted(name)}"])
    assert config["name"] == name
    assert len(folder.parts) == 3
    assert ".." not in folder.parts


def test_the_callers_own_hydra_survives():
    with hydra.initialize(version_base="1.3"):
        own = GlobalHydra.instance().hydra
        assert compose(["case=luus"])[0]["name"] == "luus"
        assert GlobalHydra.instance().hydra is own
    assert not GlobalHydra.instance().is_initialized()


def test_an_estimator_past_its_limit_is_refused_before_the_equations_are_looked_at():
    """These have no value, which any look at them would report first."""
    plant = integrator_plant(
        inputs=[dcv.Input("u", size=2, bounds=(0, 1), delay=200)],
        horizon=dcv.Horizon("infinite", steps=400, dt=1),
        ode=lambda v: {"x": np.log(-2 - v.x**2) + v.u[0] + v.u[1]},
        running_cost=lambda v: v.x**2,
    )
    with pytest.raises(dcv.DCVError, match="take over 256 estimates"):
        dcv.run(plant)
