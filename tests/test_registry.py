import sys

import pytest

import dcvframe as dcv
from dcvframe import DCVError
from support import QUICK, command, integrator_plant

LISTENER = """
from dcvframe import hookimpl

heard = []

@hookimpl
def dcvframe_stage_started(stage):
    heard.append(("started", stage))
    1 / 0

@hookimpl
def dcvframe_stage_finished(stage, folder, seconds):
    heard.append(("finished", stage))

@hookimpl
def dcvframe_stage_failed(stage, error):
    heard.append((type(error).__name__, stage))
"""

OFFER = """
from dcvframe import Component, hookimpl

@hookimpl
def dcvframe_components():
    return [Component({})]

def double(size: int):
    return 2 * size
"""


def test_another_package_adds_a_component_with_checked_settings(install):
    registry = install("tank", OFFER.format("'plant', 'tank', 'tank:double'"))
    assert registry.build("plant", "tank", {"size": 4}) == 8
    with pytest.raises(DCVError, match=r"plant\.size='big'"):
        registry.build("plant", "tank", {"size": "big"})


def test_a_broken_plugin_is_reported_and_the_rest_work(install):
    registry = install("cracked", "import not_installed")
    assert registry.load("online_solver", "grid").__name__ == "Grid"
    with pytest.raises(DCVError, match=r"'cracked' did not load .*not_installed"):
        registry.load("plant", "tank")


def test_a_name_clash_names_both_packages(install):
    registry = install("rival", OFFER.format("'plant', 'cstr', 'rival:double'"))
    with pytest.raises(DCVError, match="'rival' and 'dcvframe' both offer the plant 'cstr'"):
        registry.load("plant", "cstr")


def test_listing_components_imports_none_of_them():
    script = "import sys, dcvframe.base.registry as r; r.Registry.discover(); print(*sys.modules)"
    modules = command("-c", script, program=sys.executable, check=True).stdout.split()
    assert [name for name in modules if name.startswith("dcvframe_plugins")] == ["dcvframe_plugins"]


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("DCVFRAME_INTERFACE = 2", "plugin interface 2, and this dcvframe has 1"),
        ("raise SystemExit(1)", "SystemExit"),
        (OFFER.format("'plnat', 'x', 'y'"), "Did you mean 'plant'"),
        (OFFER.replace("components", "component").format(""), "unknown hook"),
    ],
)
def test_an_unfit_plugin_is_reported(install, source, reason, monkeypatch):
    monkeypatch.delitem(sys.modules, "unfit", raising=False)
    assert reason in install("unfit", source).broken["unfit"]


def test_listeners_hear_of_each_stage_and_their_errors_do_no_harm(install, caplog):
    install("listener", LISTENER)
    dcv.run(integrator_plant(), [*QUICK, "report=true"])
    heard = sys.modules["listener"].heard
    stages = ["dataset", "training", "refinement", "baseline", "reference", "evaluation", "report"]
    assert heard == [(event, stage) for stage in stages for event in ("started", "finished")]
    assert "ZeroDivisionError" in caplog.text
    with pytest.raises(DCVError):
        dcv.run(integrator_plant(), [*QUICK, "ocp_solver.max_iterations=1"])
    assert heard[-1] == ("DCVError", "dataset")
