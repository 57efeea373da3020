"""The whole command on each example, with the first release's code and with this."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT, RELEASE = Path(__file__).parents[1], "10a5b2b"


def released():
    """A folder from which Python imports that release."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    Path("release").mkdir()
    subprocess.run(["tar", "-x", "-C", "release"], input=archive.stdout, check=True)
    shutil.move("release/conf", "release/dcvframe/conf")
    shutil.move("release/plugins", "release/dcvframe_plugins")
    return Path("release").resolve()


def run(example, seed, path):
    """The seconds up to a validated policy, those of the command, and the gap."""
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("dcvframe"), example, f"seed={seed}"]
        environment = os.environ | {"DCVFRAME_CACHE": f"{folder}/cache", "PYTHONPATH": str(path)}
        started = time.perf_counter()
        subprocess.run([*command, "hydra.run.dir=out"], cwd=folder, env=environment, check=True)
        seconds = time.perf_counter() - started
        metrics = json.loads(Path(folder, "out/metrics.json").read_text())
    design = sum(metrics["seconds"][stage] for stage in ("dataset", "training", "refinement"))
    return design, seconds, metrics["policy"]["gap_percent"]


if __name__ == "__main__":
    seed, paths, rows = sys.argv[1], (released(), os.environ.get("PYTHONPATH", "")), []
    for example in sorted(ROOT.glob("examples/*.py")):
        pairs = zip(*(run(example, seed, path) for path in paths), strict=True)
        rows.append([example.stem, seed, *(each for pair in pairs for each in pair)])
    print(json.dumps(rows))
