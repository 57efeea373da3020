"""The scoreboard's built-in cases in single precision, on a Cortex-M4F under QEMU."""

import json
import sys
from pathlib import Path

from dcvframe.deployment.export import tested_c, write_files
from dcvframe.policy.storage import read_policy

sys.path += [str(Path(__file__).parents[1] / each) for each in ("", "tests")]
from scoreboard import optima
from scoreboard.board import Board
from scoreboard.internals import setup_of
from targets import on_a_cortex_m4

CASES = (
    "luus luus_two_modes cstr batch_reactor obstacle grade_transition load_step neutralisation "
    "heat_pump fishing pendulum column toy_multivalued toy_discontinuous"
)


def row(name):
    """It is designed only if the scoreboard has no result for it."""
    board, setup = Board(), setup_of(own := Board().rows[name])
    list(board.run([name], keep=True))
    trial = optima.load(board.optima_file(name), setup.plant, setup.ocp_solver, own.seed)
    found = tested_c(read_policy(board.work / name / "policy"), "dcv_policy", trial, single=True)
    write_files(found.files, folder := Path("c", name), overwrite=True)
    mean, worst, state, stack = on_a_cortex_m4(folder).values()
    gaps = next(iter(found.comparison.figures.values()))
    return [f"`{folder.name}`", *gaps, mean, worst, found.footprint.flash, state, stack]


if __name__ == "__main__":
    print(json.dumps([row(each) for each in sys.argv[1:] or CASES.split()]))
