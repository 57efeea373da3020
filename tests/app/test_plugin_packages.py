"""Packages of other people's, installed by pip beside dcvframe."""

import os
import shutil
import sys

import pytest

from support import ROOT, command


def installed(package, tmp_path):
    options = "--no-deps", "--no-build-isolation", "--no-index", "--target", tmp_path / "site"
    command("-m", "pip", "install", *options, package, program=sys.executable, check=True)
    return os.environ | {"PYTHONPATH": str(tmp_path / "site")}


@pytest.mark.acceptance
def test_a_new_plugin_installs_shows_in_the_help_and_passes_its_tests(tmp_path):
    command("new-plugin", "tank", check=True)
    environment = installed("./tank", tmp_path)
    assert "tank" in command("--help", env=environment, check=True).stdout
    command("-m", "pytest", "tank", program=sys.executable, env=environment, check=True)

    (tmp_path / "site/dcvframe_tank/conf/case/cstr.yaml").touch()
    assert (
        "'dcvframe' and 'dcvframe-tank' both offer case=cstr"
        in command("case=cstr", env=environment).stderr
    )


@pytest.mark.acceptance
def test_the_example_with_all_five_kinds_passes_its_tests(tmp_path):
    environment = installed(
        shutil.copytree(ROOT / "examples/five_kinds", tmp_path / "five"), tmp_path
    )
    command("-m", "pytest", "five/tests", program=sys.executable, env=environment, check=True)


@pytest.mark.parametrize("name", ["../up", "My Tank", "cstr", "taken"])
def test_a_bad_or_taken_name_is_refused(name, tmp_path):
    (tmp_path / "taken").mkdir()
    assert command("new-plugin", name).returncode == 2
    assert [each.name for each in tmp_path.rglob("*")] == ["taken"]
