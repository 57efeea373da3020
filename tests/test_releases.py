"""What the releases promised still holds.

Commit 10a5b2b wrote `data/release_0.1`. Commit c78754c wrote `data/release_2` and `data/trial_1`.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import dcvframe as dcv
import public_interface
from dcvframe.base.stored_format import Format
from dcvframe.connection.tags import read_tags
from deployed import STRICT
from released_plants import PLANTS, closed_loop
from support import QUICK, ROOT, command, integrator_plant, setup

RELEASE = ROOT / "tests/data/release_0.1"
SECOND = ROOT / "tests/data/release_2"
POLICIES = sorted(file.parent for file in ROOT.glob("tests/data/**/runs.json"))
PROGRAM = r"""
#include <stdio.h>
#include "dcv_policy.h"
int main(void) {
    const int codes[] = {DCV_POLICY_BAD_VALUE, DCV_POLICY_ROOT, DCV_POLICY_SATURATED,
        DCV_POLICY_FILTERED, DCV_POLICY_OUTSIDE_DATA, DCV_POLICY_NO_ROOT, DCV_POLICY_NO_SAFE_INPUT};
    double y[DCV_POLICY_N_Y] = {20, 20, 55}, u[DCV_POLICY_N_U] = {10};
    dcv_policy_state s;
    for (int i = 0; i < 7; i++) printf("%d ", codes[i]);
    dcv_policy_reset(&s);
    printf("%d ", dcv_policy_applied(&s, u));
    printf("%d ", dcv_policy_step(&s, y, u) >= DCV_POLICY_FILTERED);
    printf("%g %g %g %g %g %g %d ", u[0], s.last_input[0], s.window[0], s.started, s.known,
           s.filtered, s.residual < 1e-6);
    printf("%s %s %g %s", dcv_policy_measurements[1][0], dcv_policy_inputs[0][1], DCV_POLICY_DT,
           dcv_policy_time_unit);
    return 0;
}
"""


@pytest.fixture(params=[RELEASE, SECOND], ids=lambda each: each.name)
def frozen(request):
    return json.loads((request.param / "interface.json").read_text())


def closed_loops(name):
    return json.loads((SECOND / name / "closed_loops.json").read_text())


def takes_the_same_calls(old, new):
    """Arguments keep their names, places and defaults, and new ones are optional."""
    by_name = {name: (kind, default) for name, kind, default in new}
    positional = [[name for name, kind, _ in each if kind != "KEYWORD_ONLY"] for each in (old, new)]
    added = by_name.keys() - {name for name, _, _ in old}
    return (
        positional[1][: len(positional[0])] == positional[0]
        and all(name in by_name and default in (None, by_name[name][1]) for name, _, default in old)
        and all(by_name[name][1] is not None for name in added)
    )


def test_the_comparison_notices_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert takes_the_same_calls([a], [a, b])
    for old, new in [([a, b], [a]), ([a, b], [b, a]), ([b], [b, a]), ([b], [[*b[:2], "2"]])]:
        assert not takes_the_same_calls(old, new)


def test_the_public_names_and_their_arguments(frozen):
    now = public_interface.names()
    assert not frozen["names"].keys() - now.keys()
    for name, old in frozen["names"].items():
        if isinstance(old, list):
            assert takes_the_same_calls(old, now[name]), name
        else:
            assert old in (None, now[name]), name


def test_the_commands_and_their_flags(frozen):
    for name, flags in frozen["commands"].items():
        assert set(flags) <= set(public_interface.flags(name)), name


def test_the_choices_and_their_settings(frozen):
    for choice, keys in public_interface.settings(frozen["settings"]).items():
        assert set(frozen["settings"][choice].split()) <= set(keys), choice


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("evaluation.sampling", "random sobol grid"),
        ("dataset.sampling", "random sobol grid"),
        ("model.activation", "tanh relu softplus"),
        ("model.optimizer", "lm adam"),
        ("model.loss", "contrastive local"),
    ],
)
def test_the_named_values_of_settings(key, values):
    group, name = key.split(".")
    for value in values.split():
        assert getattr(getattr(setup(f"{key}={value}"), group), name) == value


def test_the_tags_of_connect():
    for name in ("password.txt", "client.der", "client.pem", "server.der"):
        Path(name).touch()
    file = Path(shutil.copy(SECOND / "tags.yaml", "."))
    tags = read_tags(file, dcv.load_policy(SECOND / "previews_and_values", "numpy").ports)
    given = yaml.safe_load(file.read_text())
    for key, value in given.pop("security").items():
        assert str(getattr(tags.security, key)) == value
    assert {key: getattr(tags, key) for key in given} == given


def test_the_keys_of_the_metrics():
    plant = integrator_plant(constraints=lambda v: {"coil limit": v.x <= 2})
    more = "evaluation.stress=true", "evaluation.mpc=true", "evaluation.scenarios=2"
    metrics = dcv.run(plant, [*QUICK, *more, "model.epochs=5"]).metrics
    for release in (RELEASE, SECOND):
        old = json.loads((release / "metrics.json").read_text())
        assert not set(public_interface.dotted(old)) - set(public_interface.dotted(metrics))


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
@pytest.mark.parametrize("folder", POLICIES, ids=lambda each: f"{each.parent.name}-{each.name}")
def test_a_stored_policy_gives_the_same_inputs(folder, runtime):
    policy = dcv.load_policy(folder, runtime)
    for run in json.loads((folder / "runs.json").read_text()):
        policy.reset()
        for step in run:
            decision = policy.step(np.ma.masked_invalid(np.array(step["y"], float)))
            assert decision.u == pytest.approx(step["u"], abs=1e-6)
            assert decision.status == step["status"]


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_stored_law_gives_the_same_inputs_while_its_filter_does_not_act(name, runtime):
    policy, compared = dcv.load_policy(SECOND / name, runtime), 0
    assert policy.runtime == runtime
    span = np.ptp(PLANTS[name]().input_bounds, axis=0)
    for run in closed_loops(name):
        policy.reset()
        applied = None
        for step in run["steps"]:
            decision = policy.step(np.ma.masked_invalid(np.array(step["y"], float)), applied)
            applied = step["u"]
            if not step["filtered"]:
                assert np.abs((decision.u - applied) / span).max() <= 1e-6
                assert decision.status == step["status"]
                compared += 1
    assert compared >= 5


@pytest.mark.parametrize("name", PLANTS)
def test_a_stored_policy_keeps_its_limits_and_its_cost_in_closed_loop(name):
    plant, policy = PLANTS[name](), dcv.load_policy(SECOND / name)
    for run in closed_loops(name):
        scenario = dcv.Scenario(**{key: np.array(each) for key, each in run["scenario"].items()})
        _, now = closed_loop(plant, policy, scenario, run["lost"])
        filtered = any(step["filtered"] for step in run["steps"])
        assert now["finished"]
        assert now["violation"] <= 1e-6
        assert now["cost"] == pytest.approx(run["cost"], rel=1e-2 if filtered else 1e-5)


def test_a_stored_policy_describes_its_signals():
    policy = dcv.load_policy(SECOND / "estimator", "numpy")
    assert [each.name for each in policy.ports.measurements] == ["position", "speed"]
    assert list(policy.step([0, 0]).estimate) == ["position", "speed", "slope"]
    ports = dcv.load_policy(SECOND / "direct", "numpy").ports
    assert (ports.inputs[0].name, ports.inputs[0].unit, ports.dt) == ("feed", "m/min", 0.25)


def test_a_stored_run_opens_whole():
    run = SECOND / "run"
    old, dataset = json.loads((run / "metrics.json").read_text()), dcv.load_dataset(run / "dataset")
    assert dataset.samples.digest == old["dataset"]["digest"]
    assert len(dataset.scenarios) == old["dataset"]["solved"]

    few = "evaluation.scenarios=6", "evaluation.stress=false", "report=false", "workers=1"
    command("evaluate", run / "policy", "--out=again", *few, check=True)  # on its stored `origin`
    assert json.loads(Path("again/metrics.json").read_text())["policy"]["failed_runs"] == 0


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_policy_format_that_no_release_wrote_is_refused(version):
    manifest, arrays = Format("policy", 5).read(SECOND / "direct")
    Format("policy", version).write(Path("old"), manifest | {"format_version": version}, arrays)
    with pytest.raises(dcv.DCVError, match=f"format version {version}.*Design it again"):
        dcv.load_policy("old")


@pytest.mark.parametrize("name", ["previews_and_values", "estimator_and_filter"])
def test_a_program_for_the_second_releases_header_still_works(name):
    command("export", SECOND / name, "--out=.", check=True)
    command(*STRICT, "-I.", SECOND / "program.c", "dcv_policy.c", "-lm", program="cc", check=True)
    now = command(program="./a.out", check=True).stdout.split()
    old = (SECOND / name / "printed.txt").read_text().split()
    assert len(now) == len(old)
    for word, expected in zip(now, old, strict=True):
        assert word == expected or float(word) == pytest.approx(float(expected), abs=1e-5)


def test_a_program_for_the_exported_c_still_works():
    command("export", RELEASE / "filter", "--format", "c", "--out", ".", check=True)
    Path("program.c").write_text(PROGRAM)
    command(*STRICT, "program.c", "dcv_policy.c", "-lm", program="cc", check=True)
    printed = command(program="./a.out", check=True).stdout
    assert printed == "-1 0 1 2 3 4 5 0 1 25 25 20 1 1 1 1 coil kW 1 min"


def test_a_model_logged_to_mlflow_still_loads(tmp_path, monkeypatch):
    import mlflow
    import pandas as pd

    model = shutil.copytree(RELEASE / "mlflow_model", tmp_path / "model")
    assert not re.search(r"dcvframe\.(?!load_policy)", (model / "pyfunc.py").read_text())
    [run, *_] = json.loads((RELEASE / "filter/runs.json").read_text())
    y = pd.DataFrame([step["y"] for step in run], columns=["water", "coil", "target"])
    u = mlflow.pyfunc.load_model(str(model)).predict(y)
    np.testing.assert_allclose(u, [step["u"] for step in run], atol=1e-6)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    client = mlflow.MlflowClient()
    logged = client.create_run(client.create_experiment("tank", (tmp_path / "files").as_uri()))
    client.log_artifacts(logged.info.run_id, str(model), "model")
    policy = dcv.load_policy(f"runs:/{logged.info.run_id}/model")
    assert policy.step(run[0]["y"]).u == pytest.approx(run[0]["u"], abs=1e-6)
