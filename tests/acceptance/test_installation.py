"""What a new user does, in new environments. It takes the last commit, not the working tree."""

import contextlib
import json
import sys
import time

import psutil
import pytest

from support import ROOT, command, mlflow_server, tree_of

pytestmark = pytest.mark.acceptance


@pytest.fixture
def clone(tmp_path):
    command("clone", "--quiet", ROOT, tmp_path / "clone", program="git", check=True)
    return tmp_path / "clone"


@pytest.mark.alone
def test_make_demo_in_a_clean_clone_stays_under_2_gb(clone):
    command("install", program="make", cwd=clone, check=True)
    started = time.monotonic()
    demo, peak = psutil.Popen(["make", "demo"], cwd=clone), 0
    while demo.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in tree_of(demo)))
        time.sleep(0.2)
    print(f"{time.monotonic() - started:.0f} s, and {peak / 1e9:.2f} GB in all processes together")
    assert demo.returncode == 0
    assert 0 < peak < 2e9
    assert len(list(clone.glob("outputs/cstr/*/report.html"))) == 1


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_command_runs_from_an_empty_folder_and_mlflow_shows_it(
    source, clone, tmp_path
):
    package = f"git+{clone.as_uri()}"
    if source == "wheel":
        command("-m", "build", "--wheel", program=sys.executable, cwd=clone, check=True)
        [package] = clone.glob("dist/*.whl")
    command("-m", "venv", tmp_path / "env", program=sys.executable, check=True)
    tools, folder = tmp_path / "env/bin", tmp_path / "empty"
    command("install", "-c", ROOT / "constraints.txt", package, program=tools / "pip", check=True)
    folder.mkdir()
    small = "dataset.scenarios=32", "evaluation.scenarios=8", "model.epochs=30"
    command("case=cstr", *small, program=tools / "dcvframe", cwd=folder, check=True)

    with mlflow_server(tools / "mlflow", folder) as server:
        ask = server.ask
        found = json.loads(ask("api/2.0/mlflow/experiments/get-by-name?experiment_name=cstr"))
        query = {"experiment_ids": [found["experiment"]["experiment_id"]]}
        [run] = json.loads(ask("api/2.0/mlflow/runs/search", query))["runs"]
        assert run["info"]["status"] == "FINISHED"
        for name in ("trajectories", "h_map"):
            figure = ask(f"get-artifact?run_id={run['info']['run_id']}&path=figures/{name}.png")
            assert figure.startswith(b"\x89PNG")

    if source == "wheel":
        command("new-plugin", "tank", program=tools / "dcvframe", cwd=folder, check=True)
        command("install", "./tank", "pytest", program=tools / "pip", cwd=folder, check=True)
        print(command("case=tank", program=tools / "dcvframe", cwd=folder, check=True).stdout)
        command("tank", program=tools / "pytest", cwd=folder, check=True)
