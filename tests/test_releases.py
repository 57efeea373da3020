"""What a release promised still holds. `data/release_0.1` was written by commit 10a5b2b."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
import public_interface
from deployed import STRICT
from support import QUICK, ROOT, command, integrator_plant

RELEASE = ROOT / "tests/data/release_0.1"
FROZEN = json.loads((RELEASE / "interface.json").read_text())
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


def test_the_public_names_and_their_arguments():
    now = public_interface.names()
    assert not FROZEN["names"].keys() - now.keys()
    for name, old in FROZEN["names"].items():
        if isinstance(old, list):
            assert takes_the_same_calls(old, now[name]), name
        else:
            assert old in (None, now[name]), name


def test_the_commands_and_their_flags():
    for name, flags in FROZEN["commands"].items():
        assert set(flags) <= set(public_interface.flags(name)), name


def test_the_choices_and_their_settings():
    for choice, keys in public_interface.settings(FROZEN["settings"]).items():
        assert set(FROZEN["settings"][choice].split()) <= set(keys), choice


def test_the_keys_of_the_metrics():
    plant = integrator_plant(constraints=lambda v: {"coil limit": v.x <= 2})
    more = "evaluation.stress=true", "evaluation.mpc=true", "evaluation.scenarios=2"
    metrics = dcv.run(plant, [*QUICK, *more, "model.epochs=5"]).metrics
    old = json.loads((RELEASE / "metrics.json").read_text())
    assert set(public_interface.dotted(old)) <= set(public_interface.dotted(metrics))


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
