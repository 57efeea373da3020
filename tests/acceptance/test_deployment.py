"""Where controllers run. Beyond the quick tests' tools, this needs those of `targets`, and
clang, gcc-mingw-w64-x86-64 and wine."""

import contextlib
import itertools
import json
import os
import sys
import zipfile
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import psutil
import pytest

import dcvframe as dcv
from dcvframe.app.export_command import open_trial
from dcvframe.connection.simulated import BAD, FROZEN, GOOD
from dcvframe.deployment import export
from dcvframe.deployment.c_files import Build
from dcvframe.plant.simulation import integrator
from dcvframe.policy.storage import read_policy
from deployed import POLICIES, STRICT, Unit
from opc_ua import Served, connected, wait_until, write_tags
from support import QUICK, STORED, command, free_port, integrator_plant, kill_tree
from targets import on_a_cortex_m4

pytestmark = pytest.mark.acceptance
MINGW = "x86_64-w64-mingw32-gcc"


@pytest.mark.parametrize(
    ("case", "instructions", "gap"),
    [
        ("luus", 10_000, 0.01),
        ("obstacle", 50_000, 0.5),
        ("load_step", 20_000, 1),
        ("pendulum", 0.1 / 5 * 168e6, 1),
    ],
)
def test_the_worst_step_on_a_cortex_m4(design, case, instructions, gap):
    tests = f"evaluation.scenarios={256 if case == 'pendulum' else 64}"  # as in `test_jumps`
    policy = design(case, 4102, "evaluation.mpc=false", tests)[2].folder / "policy"
    found = export.tested_c(read_policy(policy), "dcv_policy", open_trial(policy), single=True)
    export.write_files(found.files, Path("c"), overwrite=False)
    print(" ", figures := on_a_cortex_m4("c"), found.footprint, found.comparison.figures)
    assert figures["worst"] <= instructions
    assert found.comparison.figures["gap, %"][1] <= gap
    assert figures["state"] == found.state_bytes
    assert figures["stack"] <= found.footprint.stack
    if case != "pendulum":
        assert found.footprint.flash <= 64_000
        assert figures["state"] + figures["stack"] <= 4000
    calls = command("-u", "c/m4/libdcv_policy.a", program="arm-none-eabi-nm", check=True).stdout
    assert "__aeabi_d" not in calls
    assert "__aeabi_f2d" not in calls


@pytest.mark.parametrize("folder", POLICIES)
def test_no_compiler_warns(folder):
    law = read_policy(folder).law
    for build in (Build(), Build(single=True, lean=True)):
        export.write_files(export.policy_files(law, "tank", build), Path(), overwrite=True)
        for compiler in ("gcc", "clang", MINGW):
            flags = *STRICT, "-Wvla", "-O2", *["-Wdouble-promotion"] * build.single
            command(*flags, "-c", "tank.c", "tank_explain.c", program=compiler, check=True)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_check_passes_on_windows(precision, tmp_path):
    policy = STORED.parent / "trial_1/policy"
    command("export", policy, "--precision", precision, "--out=.", check=True)
    command(*STRICT, "-O2", "main.c", "dcv_policy.c", "-o", "check.exe", program=MINGW, check=True)
    own = os.environ | {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    assert "\n0 inputs differ" in command("check.exe", program="wine", env=own, check=True).stdout


@pytest.mark.parametrize(("form", "folder"), [("fmu", "win64"), ("fmu3", "x86_64-windows")])
def test_the_fmus_windows_binary_needs_only_windows(form, folder):
    command("export", STORED / "policy", "--format", form, "--out=.", check=True)
    binary = zipfile.ZipFile("dcv_policy.fmu").extract(f"binaries/{folder}/dcv_policy.dll")
    listed = command("-p", binary, program="x86_64-w64-mingw32-objdump", check=True).stdout
    needed = {line.split()[-1].lower() for line in listed.splitlines() if "DLL Name" in line}
    assert needed <= {"kernel32.dll", "msvcrt.dll"}
    assert f"] fmi{3 if form == 'fmu3' else 2}DoStep" in listed


def test_the_fmu_of_luus_at_its_default_step(design):
    """The importer passes on what each side gave at a step's start, as in Jacobi's method."""
    outcome, _, result = design("luus", 4102)
    plant, reference = outcome.main.plant, outcome.main.reference
    for form in ("fmu", "fmu3"):
        command("export", result.folder / "policy", "--format", form, "--out", form, check=True)
        unit, cost = Unit(Path(form, "dcv_policy.fmu")), 0
        length = float(unit.model.defaultExperiment.stepSize)
        for scenario in reference.scenarios[:16]:
            unit.start(x := scenario.x0)
            _, *u = unit.outputs()
            for step in range(round(plant.horizon.steps * unit.period / length)):
                after, more = integrator(plant).advance(x, np.array(u), scenario.d[0], length)
                (_, *u), x, cost = unit.step(step * length, length, x), after, cost + more
        loss = cost / sum(each.cost for each in reference.trajectories[:16]) - 1
        print(" ", form, "loses", 100 * loss, "%")
        assert abs(loss) < 5e-4


def test_the_python_package_in_an_empty_environment():
    folder = STORED.parent / "release_2/previews_and_values"
    command("export", folder, "--format=python", "--out=package", check=True)
    command("-m", "venv", "env", program=sys.executable, check=True)
    command("install", "./package", program="env/bin/pip", check=True)
    listed = json.loads(command("list", "--format=json", program="env/bin/pip").stdout)
    assert {each["name"] for each in listed} - {"pip", "setuptools"} == {"dcv_policy", "numpy"}
    policy, y = dcv.load_policy(folder), read_policy(folder).example.tolist()
    expected = [policy.step(each).u for each in y]
    for runtime in ("compiled", "numpy"):
        script = f"import dcv_policy as p; s = p.load_policy({runtime!r}).step; "
        script += f"print([s(y).u.tolist() for y in {y}])"
        done = command("-I", "-c", script, program="env/bin/python", check=True)
        np.testing.assert_allclose(json.loads(done.stdout), expected, atol=1e-9)


def test_load_step_over_opc_ua_through_faults_manual_and_a_restart(design):
    """With a limit on moves, so that there is one to keep."""
    outcome, policy, _ = design(
        "load_step", 4102, "safety.rates={steam:10}", "evaluation.mpc=false"
    )
    plant, [scenario, *_], port = outcome.main.plant, outcome.main.reference.scenarios, free_port()
    first = Served(plant, policy.window, port, 0.2)
    first.script = {
        20: {"y.liquid.fault": BAD},
        32: {"y.liquid.fault": GOOD},
        40: {"y.liquid.fault": FROZEN},
        55: {"y.liquid.fault": GOOD},
        60: {"auto": False},
        63: {"u.steam.manual": 5.0},
        75: {"auto": True},
    }
    with contextlib.ExitStack() as client:
        with first.running([scenario]):
            client.enter_context(connected(policy, write_tags(first)))
            wait_until(lambda: len(first.history) > 150)
        with Served(plant, policy.window, port, 0.2).running([scenario]) as second:
            wait_until(lambda: len(second.history) > 100)
    assert not any("u.steam" in written for *_, written in first.history[62:75])
    for server in (first, second):
        liquid, target = np.mean([y for y, *_ in server.history[-10:]], axis=0)
        print("  the liquid ends", liquid - target, "K from its target")
        assert abs(liquid - target) < 0.15
        steps = itertools.pairwise(server.history)
        writes = [(w["u.steam"], u[0]) for (_, u, _), (*_, w) in steps if "u.steam" in w]
        assert all(0 <= value <= 100 and abs(value - last) <= 10 + 1e-9 for value, last in writes)
        assert len(writes) > 80


def test_mlflow_serves_a_logged_model_where_there_is_no_dcvframe():
    settings = [each for each in QUICK if "tracking" not in each]
    result = dcv.run(integrator_plant(), settings)
    [model] = Path("mlflow-artifacts").glob("**/MLmodel")
    needs = model.with_name("requirements.txt")
    assert "dcvframe" not in needs.read_text()
    command("-m", "venv", "env", program=sys.executable, check=True)
    command("install", "-r", needs, program="env/bin/pip", check=True)
    tools, port = Path("env/bin").resolve(), free_port()
    arguments = f"models serve --env-manager local --host 127.0.0.1 --port {port} -m".split()
    own = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}", "PYTHONPATH": ""}
    server, answers = psutil.Popen([tools / "mlflow", *arguments, model.parent], env=own), []

    def ask():
        rows = json.dumps({"dataframe_records": [{"x": 0.5}]}).encode()
        address, kind = f"http://127.0.0.1:{port}/invocations", {"Content-Type": "application/json"}
        with contextlib.suppress(OSError):
            direct = build_opener(ProxyHandler({}))
            answers.append(json.load(direct.open(Request(address, rows, kind))))
        return answers

    try:
        wait_until(ask)
    finally:
        kill_tree(server)
    assert answers[0]["predictions"] == [{"u": pytest.approx(result.policy.step([0.5]).u[0])}]
