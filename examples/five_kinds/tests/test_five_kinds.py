import dcvframe
from dcvframe import testing


def test_each_component_keeps_its_contract():
    testing.check_plant(testing.build("plant", "room"))
    testing.check_ocp_solver(testing.build("ocp_solver", "slsqp"))
    testing.check_dataset_builder(testing.build("dataset", "plain"))
    testing.check_model(testing.build("model", "polynomial"))
    testing.check_online_solver(testing.build("online_solver", "brent"))


def test_together_they_give_a_good_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = dcvframe.run("five_kinds", ["tracking.enabled=false", "workers=1", "report=false"])
    assert result.metrics["policy"]["gap_percent"] < 0.1
    stored = dcvframe.load_policy(result.folder / "policy")
    assert stored.step([18.0]).u == result.policy.step([18.0]).u
    assert "dataset" in (result.folder / "stages.txt").read_text()
