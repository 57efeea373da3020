import sys
from pathlib import Path

from dcvframe import testing

PLANT = """
import dcvframe as dcv
import params
from shared.limits import TOP

plant = dcv.Plant(
    "mine",
    states=[dcv.State("x", initial=params.START)],
    inputs=[dcv.Input("u", bounds=(0, TOP))],
    horizon=dcv.Horizon("fixed", steps=2),
    ode=lambda v: {"x": v.u},
)
"""


def numbers_of(folder, number):
    Path(folder, "shared").mkdir(parents=True, exist_ok=True)
    Path(folder, "plant.py").write_text(PLANT)
    Path(folder, "params.py").write_text(f"START = {number}")
    Path(folder, "shared/limits.py").write_text(f"TOP = {number}")
    plant = testing.build("plant", "file", [f"plant.path={folder}/plant.py"])
    return plant.states[0].initial, plant.inputs[0].bounds[1]


def test_each_plant_gets_its_own_neighbours_as_they_are_now():
    found = [numbers_of(*each) for each in [("a", 1), ("b", 2), ("a", 3)]]
    assert found == [(1, 1), (2, 2), (3, 3)]
    assert not {"params", "shared", "shared.limits"} & set(sys.modules)


def test_the_callers_own_module_of_that_name_is_neither_used_nor_lost(monkeypatch, tmp_path):
    Path("params.py").write_text("START = 7")
    monkeypatch.syspath_prepend(tmp_path)
    import params

    try:
        assert numbers_of("a", 1) == (1, 1)
        assert sys.modules["params"] is params
    finally:
        del sys.modules["params"]
