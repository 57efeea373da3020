import json

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.deployment.stored_plant import describe_plant, restore_plant
from dcvframe.deployment.trial import TRIAL, read_trial
from deployed import blender
from support import STORED

FIRST, SECOND = STORED.parent / "trial_1/policy", STORED.parent / "trial_2"


def declarations(plant):
    return plant.parameters, plant.priorities, plant.inputs, plant.disturbances


def test_a_plant_keeps_its_parameters_priorities_and_manual_inputs():
    stored = json.loads(json.dumps(describe_plant(blender())))
    for plant in (restore_plant(stored), read_trial(SECOND, None).plant):
        assert declarations(plant) == declarations(blender())


def test_a_trial_of_version_2_replays_its_optima():
    assert TRIAL.read(SECOND / "trial")[0]["format_version"] == 2
    trial = read_trial(SECOND, None)
    for scenario, best in zip(trial.scenarios, trial.trajectories, strict=True):
        run, _ = dcv.simulate(trial.plant, scenario, lambda step, _, u=best.u: u[step])
        np.testing.assert_allclose(run.x, best.x, atol=1e-6)
        assert run.cost == pytest.approx(best.cost, rel=1e-6)


def test_a_trial_of_version_1_has_none_of_them():
    plant = read_trial(FIRST, None).plant
    assert (plant.parameters, plant.priorities, plant.inputs[0].manual) == ((), (), False)
