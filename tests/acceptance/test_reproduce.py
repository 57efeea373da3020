import json

import pytest

from support import command

pytestmark = [pytest.mark.acceptance, pytest.mark.alone]


def test_one_report_and_nested_runs_hold_our_values_beside_the_papers(tmp_path):
    from mlflow import MlflowClient

    print(command("reproduce", "--out", "paper", check=True).stdout)
    page = (tmp_path / "paper/report.html").read_text()
    runs = json.loads((tmp_path / "paper/metrics.json").read_text())["runs"]
    assert (page.count("<table>"), page.count("<img")) == (3, 5)
    assert f"{runs['luus']['timing']['resolve_ms']:#.3g} (1021.8)" in page
    assert f"{runs['cstr']['optimum']['mean_cost']:#.6g} (0.07858)" in page
    assert runs["cstr"]["optimum"]["mean_cost"] == pytest.approx(0.078582, rel=1e-4)
    assert runs["luus"]["optimum"]["mean_cost"] == pytest.approx(0.0367575, rel=1e-4)
    assert max(runs[name]["policy"]["gap_percent"] for name in ("cstr", "luus")) <= 0.01
    assert "- (" not in page
    assert runs["luus"]["policy"]["mean_cost"] != runs["luus"]["baseline"]["mean_cost"]

    tracked = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db").search_runs(["1"])
    assert {run.info.status for run in tracked} == {"FINISHED"}
    [parent] = [run.info.run_id for run in tracked if "mlflow.parentRunId" not in run.data.tags]
    children = [run for run in tracked if run.data.tags.get("mlflow.parentRunId") == parent]
    assert {run.info.run_name for run in children} == set(runs)
