import ctypes
import re
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

import dcvframe as dcv
from deployed import STRICT, Unit, exported, in_fmu, in_python
from support import STORED, command, integrator_plant, linear_dcv, policy_of

pytestmark = pytest.mark.parametrize("version", [2, 3])
HEADERS = Path(fmpy.__file__).with_name("c-code")


@pytest.fixture
def file(version):
    """u = x, every 30 s."""
    plant = integrator_plant(horizon=dcv.Horizon("infinite", steps=5, dt=0.5, unit="min"))
    law = policy_of(plant, linear_dcv([1, -0.5])).law
    return exported(law, {2: "fmu", 3: "fmu3"}[version], np.zeros((1, 1))) / "dcv_policy.fmu"


def test_it_samples_in_seconds_and_holds_its_output_in_between(file):
    ramp = np.array([(0, 0.1), (100, 1.1)], dtype=[("time", float), ("x", float)])
    result = fmpy.simulate_fmu(str(file), stop_time=100, output_interval=10, input=ramp)
    np.testing.assert_allclose(result["u"], [0.1] * 4 + [0.4] * 3 + [0.7] * 3 + [1], atol=1e-9)
    assert float(fmpy.read_model_description(file).defaultExperiment.stepSize) == 0.6


def test_it_gives_pythons_inputs(version):
    law, y = dcv.load_policy(STORED / "policy").law, dcv.load_dataset(STORED / "dataset").recordings
    runs = [each.y[:20] for each in y[:2]]
    found = in_fmu(law, runs, {2: "fmu", 3: "fmu3"}[version])
    np.testing.assert_allclose(found, in_python(law, runs, "numpy"), atol=1e-6)


def test_a_state_takes_it_back_and_its_bytes_go_on_in_another_unit(file, capfd):
    unit, other = Unit(file), Unit(file, debug_logging=True)
    unit.start([0.5])
    unit.step(0, 40, [0.5])
    state, data = unit.with_state("get"), unit.saved()

    def going_on(own):
        return own.outputs() + own.step(40, 10, [0.7]) + own.step(50, 20, [0.9])

    assert going_on(unit) == pytest.approx([0, 0.5, 0, 0.5, 0, 0.9])
    unit.with_state("set", state)
    unit.with_state("free", state)
    other.restore(data)
    for wrong in (data[:-1], b"", b"x" + data[1:], data[:-9] + b"x" + data[-8:]):
        with pytest.raises(FMICallException):
            other.restore(wrong)
    assert capfd.readouterr().out.count("The state is damaged") == 4
    assert going_on(unit) == going_on(other) == pytest.approx([0, 0.5, 0, 0.5, 0, 0.9])

    other["u.low"], other["u.high"], other["u.applied"] = 1, 0, np.nan
    assert other.step(70, 30, [0.2]) == pytest.approx([0, 0.2])  # their switches are off
    other["use_applied"] = True
    assert other.step(100, 30, [0.3]) == pytest.approx([0, 0.3])
    assert "An applied value is not finite" in capfd.readouterr().out
    other["u.held"] = True
    assert other.step(130, 30, [0.4]) == pytest.approx([-1, 0.3])
    assert "low is above its high" in capfd.readouterr().out


def test_errors_go_to_the_importers_logger(file, capfd):
    unit = Unit(file, debug_logging=True)
    with pytest.raises(FMICallException):
        unit.unit.doStep(0, 1)
    unit.start([0.5])
    assert unit.step(0, 30, [np.inf]) == [-1, pytest.approx(0)]
    for reference, value in [(unit.sets[0], 1), (unit.sample_time, 10), (99, 1)]:
        with pytest.raises(FMICallException):
            unit.set([reference], [value])
    logged = capfd.readouterr().out
    for message in (
        "after the initialisation",
        "not finite",
        "Only the inputs",
        "before the first",
    ):
        assert message in logged


def test_the_sources_match_the_standards_header_with_a_prefix_and_the_binary_has_none(
    file, version
):
    zipfile.ZipFile(file).extractall("unit")
    header = (HEADERS / f"fmi{version}Functions.h").read_text()
    names = set(re.findall(rf"Export +\w+TYPE +(fmi{version}\w+);", header))
    if version == 2:  # which has functions for model exchange, that a unit may leave out
        names = {
            n for n in names if not re.search("Event|Discrete|Contin|Integrator|Time|tDeriv", n)
        }
    assert len(names) > 30
    [binary] = Path("unit/binaries").glob("*/*.so")
    assert binary.parent.name in ("linux64", "x86_64-linux", "aarch64-linux")
    assert all(hasattr(ctypes.CDLL(str(binary.resolve())), name) for name in names)

    command(*STRICT, f"-I{HEADERS}", "-c", "unit/sources/fmu.c", program="cc", check=True)
    command(*STRICT, "-c", "unit/sources/fmu.c", program="cc", check=True)
    symbols = command("fmu.o", program="nm").stdout.split()
    assert {f"dcv_policy_{name}" for name in names} <= set(symbols)


def test_nothing_is_logged_while_logging_is_off(file, capfd):
    unit = Unit(file, debug_logging=False).unit
    for switch, is_logged in [
        (None, False),
        ((True, ["logStatusWarning"]), False),
        ((True, []), True),
        ((False, ["logStatusError"]), False),
    ]:
        if switch:
            unit.setDebugLogging(*switch)
        with pytest.raises(FMICallException):
            unit.doStep(0, 1)
        assert ("after the initialisation" in capfd.readouterr().out) == is_logged


def test_an_export_on_arm_holds_a_binary(version, monkeypatch, request):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    members = zipfile.ZipFile(request.getfixturevalue("file")).namelist()
    assert "binaries/aarch64-linux/dcv_policy.so" in members
