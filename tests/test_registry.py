import sys

import pytest

from dcvframe import DCVError
from dcvframe.registry import Registry
from support import command

OFFER = """
from dcvframe import Component, hookimpl

@hookimpl
def dcvframe_components():
    return [Component({})]

def double(size: int):
    return 2 * size
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a package as pip would."""

    def install(name, source):
        (tmp_path / f"{name}.py").write_text(source)
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[dcvframe]\n{name} = {name}\n")
        monkeypatch.syspath_prepend(tmp_path)
        return Registry.discover()

    return install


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
    script = "import sys, dcvframe.registry as r; r.Registry.discover(); print(*sys.modules)"
    modules = command("-c", script, program=sys.executable, check=True).stdout.split()
    assert [name for name in modules if name.startswith("dcvframe_plugins")] == ["dcvframe_plugins"]
