"""Built-in cases in single precision, on a Cortex-M4F under QEMU."""

import json
import runpy
import sys
from pathlib import Path

import dcvframe as dcv
from dcvframe.app.export_command import open_trial
from dcvframe.deployment.export import tested_c, write_files
from dcvframe.policy.storage import read_policy

TARGETS = runpy.run_path(Path(__file__).parents[1] / "tests/targets.py")
CASES = (
    "luus luus_two_modes cstr batch_reactor obstacle grade_transition load_step neutralisation "
    "heat_pump fishing pendulum column toy_multivalued toy_discontinuous"
)
BRIEF = ["baseline=none", "evaluation.stress=false", "evaluation.mpc=false", "report=false"]


def designed(case):
    settings = ["seed=4101", "tracking.enabled=false", *BRIEF]
    return dcv.run(case, settings).folder / "policy"


def row(policy):
    """Of a case's name, or of a policy's folder."""
    policy = Path(policy) if Path(policy).is_dir() else designed(policy)
    stored = read_policy(policy)
    found = tested_c(stored, "dcv_policy", open_trial(policy), single=True)
    write_files(found.files, folder := Path(f"c/{stored.origin['name']}"), overwrite=True)
    mean, worst, state, stack = TARGETS["on_a_cortex_m4"](folder).values()
    gaps = next(iter(found.comparison.figures.values()))
    return [f"`{folder.name}`", *gaps, mean, worst, found.footprint.flash, state, stack]


if __name__ == "__main__":
    print(json.dumps([row(each) for each in sys.argv[1:] or CASES.split()]))
