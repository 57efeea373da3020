"""What `verify` takes beside `evaluate`, and what the verification adds to a design."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

COMMAND = Path(sys.executable).with_name("dcvframe")
SCENARIOS = 64, 256


def measured(*arguments):
    """The seconds and the peak memory of one command."""
    started, quiet = time.perf_counter(), ["workers=1", "tracking.enabled=false"]
    process = subprocess.Popen([COMMAND, *arguments, *quiet], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(status) in (0, 3, 4), arguments
    return time.perf_counter() - started, usage.ru_maxrss


def main(case):
    whole, _ = measured(f"case={case}", "hydra.run.dir=out")
    own = json.loads(Path("out/metrics.json").read_text())["seconds"]["verification"]
    measured("verify", "out/policy", "--runs=64", "report=false")  # so that no peak is a compiler's
    _, few = measured("verify", "out/policy", "--runs=5000", "seed=1")
    verify, many = measured("verify", "out/policy", "--runs=100000", "seed=2")
    solved = "evaluation.runs=0", "evaluation.stress=false", "report=false", "cache=false"
    short, long = (
        measured("evaluate", "out/policy", f"evaluation.scenarios={count}", *solved)[0]
        for count in SCENARIOS
    )
    scenario = (long - short) / (SCENARIOS[1] - SCENARIOS[0])
    figures = {"verify": verify, "scenario": scenario, "few": few, "many": many}
    print(json.dumps(figures | {"share": own / (whole - own)}))


if __name__ == "__main__":
    main(sys.argv[1])
