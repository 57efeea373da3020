"""The Hydra groups and cases that plugins bring."""

import importlib.resources
from collections.abc import Mapping

from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.search_path_plugin import SearchPathPlugin

from ..base.errors import DCVError
from ..base.registry import Registry

CONFIG_MODULE = "dcvframe.conf"


class PluginConfigs(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        # A program that calls dcvframe may have a Hydra of its own.
        if any(each.path == f"pkg://{CONFIG_MODULE}" for each in search_path.get_path()):
            for module, package in Registry.discover().config_packages.items():
                search_path.append(package, f"pkg://{module}")


def check_unambiguous(choices: Mapping[str, str | None]) -> None:
    """Hydra would silently take the first of two files with the same name."""
    modules = {CONFIG_MODULE: "dcvframe", **Registry.discover().config_packages}
    for group, choice in choices.items():
        owners = [
            f"'{package}'"
            for module, package in modules.items()
            if importlib.resources.files(module).joinpath(f"{group}/{choice}.yaml").is_file()
        ]
        if len(owners) > 1:
            raise DCVError(
                f"{' and '.join(owners)} both offer {group}={choice}. Rename or uninstall one."
            )
