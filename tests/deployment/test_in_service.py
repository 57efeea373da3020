"""Every form through a new limit, a held input, a spike, a stuck valve and a restart.

A form takes rows of `COLUMNS`, with NaN for what is not given, and any saved state. It gives its
state at the end, and for each row as many of the `facts` as it has.
"""

import base64
import functools
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

import dcvframe as dcv
from dcvframe import Status
from dcvframe.app.mlflow_model import save_model
from dcvframe.deployment.c_files import Build, policy_files
from dcvframe.deployment.export import write_files
from deployed import SANITIZED, STRICT, Unit, blender, exported
from support import command, estimating, linear_dcv

COLUMNS = ["level", "top", "a.applied", "b.applied", "a.low", "a.high"]
RESTART, EXAMPLE = 22, np.array([[1.0, 1.6]])
SLOW = pytest.mark.acceptance


def facts(decision):
    why = decision.explain()
    flags = [bool(decision.suspect), *(name in decision.held for name in "ab"), decision.fallback]
    ahead = why.course["level"][-1], why.limits[0].back_off if why.limits else -1
    return [decision.status, *decision.u, *flags, *why.wanted.values(), *ahead]


def step(policy, row):
    level, top, *applied, low, high = row
    policy.set(**{} if np.isnan(top) else {"top": top})
    held = None if np.isnan(low) else {"a": (low, high)}
    return policy.step([level], None if np.isnan(applied[0]) else applied, held=held)


def through(new_policy, rows, state=None):
    policy = new_policy()
    if state:
        policy.restore(state)
    return np.array([facts(step(policy, row)) for row in rows]), policy.state()


@functools.cache
def recorded(law, runtime):
    """A closed loop, which starts far outside the data and ends with a failed sensor."""
    policy, rng, rows = dcv.Policy(law, runtime), np.random.default_rng(0), []
    level, applied = -1.0, [np.nan] * 2
    for k in range(44):
        y = level + 0.005 * rng.normal() + 0.8 * (k in (8, RESTART - 1)) - 30 * (k >= 38)
        value = 1.1 if k < 16 else 1.3  # which overfills the tank
        held = (value, value) if 12 <= k < 25 else (-1, 0.2) if k == 25 else (np.nan,) * 2
        rows.append([y, 1.2 if k == 4 else np.nan, *applied, *held])
        applied = step(policy, rows[-1]).u
        applied[1] = 0.1 if 28 <= k < 34 else applied[1]
        level = 0.5 * level + 0.5 * applied.sum()
    return np.array(rows)


def in_c(law, flags=("-O0",), *, single=False):
    write_files(policy_files(law, "tank", Build(single)), Path(), overwrite=False)
    sources = Path(__file__).with_name("in_service.c"), "tank.c", "tank_explain.c"
    command(*STRICT, *flags, "-I.", *sources, "-lm", program="cc", check=True)

    def form(rows, state=None):
        if state:
            Path("before").write_bytes(state)
        done = command(program="./a.out", input=" ".join(map(str, rows.flat)), check=True)
        return np.loadtxt(done.stdout.splitlines()), Path("after").read_bytes()

    return form


def in_fmu(law, kind="fmu"):
    unit = Unit(exported(law, kind, EXAMPLE) / "dcv_policy.fmu")
    assert (unit["top"], unit.variables["top"].variability) == (1.6, "tunable")
    with pytest.raises(FMICallException):
        unit["top"] = 2

    def form(rows, state=None):
        found = []
        unit.start(rows[0, :1])
        if state:
            unit.restore(state)
            assert unit["top"] == 1.2
        for k, row in enumerate(rows):
            for name, value in zip(COLUMNS, row, strict=True):
                if not np.isnan(value):
                    unit[name] = value
            unit["use_applied"], unit["a.held"] = not np.isnan(row[2]), not np.isnan(row[4])
            unit.unit.doStep(k, 1)
            held = [unit[f"{name}.held"] or unit[f"{name}.stuck"] for name in "ab"]
            flags = unit["level.suspect"], *held, unit["fallback"]
            found.append([*unit.outputs(), *flags, unit["a.wanted"], unit["b.wanted"]])
        return np.array(found), unit.saved()[: 16 + law.blank_memory().nbytes]

    return form


def in_package(law, runtime="numpy"):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(exported(law, "python", EXAMPLE))
        for name in [each for each in sys.modules if each.split(".")[0] == "dcv_policy"]:
            del sys.modules[name]
        package = importlib.import_module("dcv_policy")
    return functools.partial(through, functools.partial(package.load_policy, runtime))


def in_mlflow(law):
    import mlflow
    import pandas as pd

    Path("policy").mkdir()
    model = mlflow.pyfunc.load_model(str(save_model(law, Path("policy"), Path("scratch"))))
    assert list(model.predict(pd.DataFrame({"level": [1.0]}))) == ["a", "b"]
    with pytest.raises(ValueError, match=r"'top' cannot be 2\.0"):
        model.predict(pd.DataFrame({"level": [1.0], "top": [2.0]}))

    def form(rows, state=b""):
        options = {"details": True, "state": base64.b64encode(state).decode()}
        table = model.predict(pd.DataFrame(rows, columns=COLUMNS), params=options)
        told = table.filter(like="decision.").rename(columns=lambda name: name.split(".")[1])
        assert told.explanation.str.contains("'full' is active").any()
        flags = told.suspect == "level", *map(told.held.str.contains, "ab"), told.fallback
        found = [Status[name] for name in told.status], table.a, table.b, *flags
        return np.column_stack(found), base64.b64decode(told.state.iloc[-1])

    return form


def assert_agreement(law, form, runtime, tolerance=1e-6):
    """Each goes on from the state that the other saved. Gives Python's facts."""
    rows = recorded(law, runtime)
    python = functools.partial(through, functools.partial(dcv.Policy, law, runtime))
    (first, saved), (found, own) = python(rows[:RESTART]), form(rows[:RESTART])
    second = python(rows[RESTART:], saved)[0]
    assert {*first[:, 0], *second[:, 0]} >= {Status.SUSPECT_READING, Status.NOT_FOLLOWING}
    assert (first[:, -1] > 0).any()
    later = form(rows[RESTART:], saved)[0], python(rows[RESTART:], own)[0]
    for each, expected in zip([found, *later], [first, second, second], strict=True):
        np.testing.assert_allclose(each, expected[:, : each.shape[1]], atol=tolerance)
    return np.vstack([first, second])


@pytest.fixture(scope="module")
def filling():
    """It asks for 1 of each valve, which would fill the tank to 2."""
    law = linear_dcv([[1, 0, 0, 0], [0, 1, 0, 0]], offset=[0.0, 0.0])
    return estimating(blender(), law, "safety.lookahead=1").law


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blender")
    few = {"dataset": {"scenarios": 24}, "evaluation": {"scenarios": 3, "stress": False, "runs": 0}}
    quiet = {"workers": 1, "report": False, "tracking": False, "baseline": "none"}
    dcv.design(blender(), folder=folder, **few, **quiet)
    return folder / "policy"


@pytest.mark.parametrize("build", [in_c, in_fmu, in_package])
def test_a_form_does_what_python_does(filling, build):
    assert_agreement(filling, build(filling), "numpy")


@SLOW
@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        pytest.param(lambda law: in_c(law, SANITIZED), 1e-6, id="c"),
        pytest.param(lambda law: in_c(law, SANITIZED, single=True), 2e-3, id="single"),
        pytest.param(in_fmu, 1e-6, id="fmu"),
        pytest.param(lambda law: in_fmu(law, "fmu3"), 1e-6, id="fmu3"),
        pytest.param(lambda law: in_package(law, "compiled"), 1e-6, id="package"),
        pytest.param(in_mlflow, 1e-6, id="mlflow"),
    ],
)
def test_a_form_of_a_design_makes_up_and_falls_back_as_python_does(designed, build, tolerance):
    law = dcv.load_policy(designed).law
    assert law.make_up
    fell_back = assert_agreement(law, build(law), "compiled", tolerance)[:, 6]
    assert fell_back.any()


@SLOW
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_command_tests_a_plant_with_a_parameter_in_closed_loop(designed, precision):
    said = command("export", designed, "--precision", precision, "--out=.", check=True).stdout
    assert "In closed loop" in said
    assert ("1,000,000 steps" in said) == (precision == "single")
    assert "worse" not in said
    assert "WARNING" not in said
    command(*STRICT, "main.c", "dcv_policy.c", "-lm", program="cc", check=True)
    command(program="./a.out", check=True)
