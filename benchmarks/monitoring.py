"""What `monitor` takes for a long log of `load_step`, and for one ten times as long."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dcvframe as dcv

ROWS, LAP = (100_000, 1_000_000), 2000


def lap(result):
    """The settled part of a run with a constant load, which a longer log repeats."""
    run = result.simulate(disturbances={"load": 15, "target": 55}, steps=LAP + 200).to_frame()
    noise = np.random.default_rng(0).normal(0, 0.1, LAP)
    return run[["liquid", "target", "steam"]][200 : 200 + LAP] + np.outer(noise, [1, 0, 0])


def measured(table, rows):
    """The seconds and the peak memory in MB."""
    log = pd.DataFrame(np.resize(table, (rows, 3)), columns=table.columns)
    log.to_csv("log.csv", index_label="time", float_format="%.6g")
    command = [Path(sys.executable).with_name("dcvframe"), "monitor", "out/policy", "log.csv"]
    started = time.perf_counter()
    process = subprocess.Popen([*command, "--no-tracking"], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(status) in (0, 3)
    return time.perf_counter() - started, usage.ru_maxrss / 1024


if __name__ == "__main__":
    quick = {"stress": False, "mpc": False, "runs": 0, "scenarios": 8}
    options = {"workers": 1, "tracking": False, "report": False, "baseline": "none"}
    table = lap(dcv.design("load_step", folder="out", evaluation=quick, **options))
    print(json.dumps([[rows, *measured(table, rows)] for rows in ROWS]))
