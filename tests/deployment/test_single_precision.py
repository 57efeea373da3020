import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.app.export_command import open_trial, run_export
from dcvframe.deployment.c_files import Build, policy_files
from dcvframe.deployment.comparison import in_a_replay
from dcvframe.deployment.exported_c import ExportedC
from dcvframe.deployment.footprint import footprint
from dcvframe.evaluation.performance import evaluate
from dcvframe.execution.workers import Workers
from dcvframe.policy.storage import read_policy
from deployed import POLICIES, STRICT
from support import QUICK, STORED, command, estimating, integrator_plant, linear_dcv, policy_of

SINGLE, NO_DOUBLES = Build(single=True), ["-Wdouble-promotion", "-Wfloat-conversion"]


def in_single(law):
    return ExportedC(law, policy_files(law, "tank", SINGLE), "tank", single=True)


def exported(policy, *, single=True):
    return run_export(str(policy), "c", Path("c"), "tank", single=single, overwrite=False)


def figures(text, label):
    return [float(each) for each in re.search(rf"^{label} +(\S+) +(\S+)$", text, re.M).groups()]


@pytest.mark.parametrize("folder", POLICIES)
def test_every_stored_policy_is_free_of_doubles_and_gives_nearly_the_same_inputs(folder):
    stored = read_policy(folder)
    for name, text in policy_files(stored.law, "tank", Build(single=True, lean=True)).items():
        Path(name).write_text(text)
        assert not re.search(r"\b(double|restrict)\b", re.sub(r"/\*.*?\*/", "", text, flags=re.S))
    command(*STRICT, *NO_DOUBLES, "-c", "tank.c", program="cc", check=True)
    c = in_single(stored.law)
    assert not in_a_replay(dcv.Policy(stored.law, "numpy"), c, stored.example[:8]).flaw


@pytest.mark.acceptance
def test_the_export_reports_the_closed_loop_of_its_own_c_and_keeps_a_limit():
    plant = integrator_plant(
        states=[dcv.State("x", initial=(299, 300), bounds=(0, 300.1))],
        inputs=[dcv.Input("u", bounds=(-0.7, 0.7), rate=0.3)],
        measurements=[dcv.Measurement("x")],
        running_cost=lambda v: (v.x - 301) ** 2 + v.u**2,
    )
    result = dcv.run(plant, QUICK)
    text = exported(result.folder / "policy")
    python, c = figures(text, "gap, %")
    assert python == pytest.approx(result.metrics["policy"]["gap_percent"], rel=0.01)
    assert c == pytest.approx(python, abs=0.1)
    assert figures(text, "worst violation: x bounds") == [0, 0]
    assert re.search(r"flash [\d,]+ bytes, RAM [\d,]+ bytes for the state, stack at most", text)
    assert "typedef float tank_real;" in Path("c/tank.h").read_text()
    command(*STRICT, "-O2", "main.c", "tank.c", "-lm", program="cc", cwd="c", check=True)
    command(program="c/a.out", check=True)


def test_a_precision_that_spoils_the_policy_is_refused():
    plant = integrator_plant(
        states=[dcv.State("x", initial=(1e7 - 1, 1e7 + 1))],
        running_cost=lambda v: (v.x - 1e7) ** 2 + v.u**2,
    )
    policy = dcv.run(plant, QUICK).folder / "policy"
    with pytest.raises(dcv.DCVError, match="spoils this policy: its gap is"):
        exported(policy)
    shutil.rmtree(policy / "trial")
    with pytest.raises(dcv.DCVError, match="spoils this policy: an input is off"):
        exported(policy)
    assert not Path("c").exists()
    assert "NO CLOSED LOOP WAS RUN" in exported(policy, single=False)


def test_inputs_keep_bounds_and_moves_that_no_float_has():
    plant = integrator_plant(inputs=[dcv.Input("u", bounds=(100.1, 100.8), rate=0.1)])
    c = in_single(estimating(plant, linear_dcv([1, 50, 0, 0])).law)
    c.reset()
    u = np.array([c.step(np.array([x])).u[0] for x in np.repeat([1e3, -1e3] * 3, 12)])
    assert 100.1 <= u.min() < 100.1001
    assert 100.7999 < u.max() <= 100.8
    assert 0.0999 < np.abs(np.diff(u)).max() <= 0.1


def test_the_stack_stays_small_with_many_inputs():
    plant = integrator_plant(
        inputs=[dcv.Input("u", size=32, bounds=(-1, 1))],
        ode=lambda v: {"x": v.u[0]},
        running_cost=lambda v: v.x**2,
    )
    law = policy_of(plant, linear_dcv(np.ones((32, 33)) + np.eye(32, 33)), solver="grid").law
    assert footprint(policy_files(law, "tank"), "tank").stack < 16_000


def test_a_stored_trial_gives_the_gap_that_its_design_had():
    folder = STORED.parent / "trial_1/policy"
    found = evaluate(dcv.load_policy(folder), open_trial(folder), Workers())
    expected = float((folder.parent / "gap_percent.txt").read_text())
    assert 100 * found.gap == pytest.approx(expected, rel=1e-4)
