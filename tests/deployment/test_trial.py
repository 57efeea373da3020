import json

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.deployment.stored_plant import describe_plant, restore_plant
from dcvframe.deployment.trial import TRIAL, read_trial
from deployed import blender
from support import STORED, integrator_plant

FIRST, SECOND = STORED.parent / "trial_1/policy", STORED.parent / "trial_2"


def declarations(plant):
    return plant.parameters, plant.priorities, plant.inputs, plant.disturbances


def test_a_plant_keeps_its_parameters_priorities_and_manual_inputs():
    stored = json.loads(json.dumps(describe_plant(blender())))
    for plant in (restore_plant(stored), read_trial(SECOND, None).plant):
        assert declarations(plant) == declarations(blender())


def with_dead_times():
    return dcv.Plant.from_transfer_functions(
        [[(2, [5, 1])], [(1, [3, 1])]],
        dead_times=[[0.5], [2]],
        outputs=[dcv.Measurement("top"), dcv.Measurement("bottom", period=360)],
        inputs=[dcv.Input("u", bounds=(0.5, 1), off=0)],
        horizon=dcv.Horizon("fixed", steps=6, dt=1),
    )


def with_equalities():
    return integrator_plant(
        inputs=[dcv.Input("u", bounds=(-2, 2), rate=(-1, 0.5)), dcv.Input("w", bounds=(-4, 4))],
        horizon=dcv.Horizon("fixed", steps=6, dt=1),
        constraints=lambda v: {"sum": v.u + v.w == 1},
        terminal_constraints=lambda v: {"there": dcv.Hard(v.x == 3, tolerance=0.1)},
    )


@pytest.mark.parametrize("build", [with_dead_times, with_equalities])
def test_every_attribute_of_a_plant_is_restored(build):
    plant = build()
    restored = restore_plant(json.loads(json.dumps(describe_plant(plant))))
    assert vars(restored).keys() == vars(plant).keys()
    for name in vars(plant).keys() - {"fingerprint", "_written", "states", "measurements"}:
        own, other = getattr(plant, name), getattr(restored, name)
        if callable(own):
            given = [np.linspace(0.6, 0.9, own.size1_in(i)) for i in range(own.n_in())]
            np.testing.assert_allclose(other(*given).full(), own(*given).full(), err_msg=name)
        else:
            assert own == other, name
    assert [e.period for e in restored.measurements] == [e.period for e in plant.measurements]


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
