"""The plugin registry: which components are installed, and how to build them."""

import importlib.metadata
import logging
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import pluggy

from .errors import DCVError, unknown
from .validation import construct

Kind: TypeAlias = Literal[
    "plant", "ocp_solver", "dataset", "model", "online_solver", "command", "reader"
]
INTERFACE = 1  # what a plugin's DCVFRAME_INTERFACE must be, if it has one

_PROJECT = "dcvframe"
hookimpl = pluggy.HookimplMarker(_PROJECT)
_hookspec = pluggy.HookspecMarker(_PROJECT)


@dataclass(frozen=True)
class Component:
    """An implementation that a plugin offers.

    Attributes:
        kind: Its config group. A "command" is a function of the words after `dcvframe NAME`,
            and a "reader" gives `Profiles` or `fit` the series in a table.
        name: What a config's `name` key calls it.
        target: "module:attribute" of a dataclass or function, imported only when it is needed.
            Its parameters are the settings, and their annotations are checked.
        summary: One line for `dcvframe plugins`.
    """

    kind: Kind
    name: str
    target: str
    summary: str = ""

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise DCVError(unknown("kind of component", self.kind, get_args(Kind)))


class _Hooks:
    @_hookspec
    def dcvframe_config_package(self) -> str:
        """The importable name of a package whose folders are Hydra groups, such as `case`."""
        raise NotImplementedError

    @_hookspec
    def dcvframe_stage_started(self, stage: str, folder: Path) -> None:
        """A stage of the run in `folder` begins."""

    @_hookspec
    def dcvframe_stage_finished(self, stage: str, folder: Path, seconds: float) -> None:
        """It has ended well."""

    @_hookspec
    def dcvframe_stage_failed(self, stage: str, folder: Path, error: BaseException) -> None:
        """It has raised `error`, which then ends the run."""

    @_hookspec
    def dcvframe_components(self) -> Iterable[Component]:
        """The components that this plugin offers."""
        raise NotImplementedError


@dataclass(frozen=True)
class Registry:
    """Each component with the package that it comes from, and why any package did not load."""

    offers: tuple[tuple[Component, str], ...]
    broken: Mapping[str, str]
    config_packages: Mapping[str, str]
    _hooks: Mapping[str, pluggy.HookRelay]

    @staticmethod
    def discover() -> "Registry":
        """Ask every package in the `dcvframe` entry-point group; a broken one is skipped."""
        offers, broken, configs, hooks = [], {}, {}, {}
        for entry in importlib.metadata.entry_points(group=_PROJECT):
            package = entry.dist.name if entry.dist else entry.name
            try:
                hook = _hooks_of(entry.load())
                own = [Component(**vars(c)) for each in hook.dcvframe_components() for c in each]
                for name in hook.dcvframe_config_package():
                    configs[importlib.import_module(name).__name__] = package
            except (Exception, SystemExit) as error:
                broken[package] = f"{type(error).__name__}: {error}"
            else:
                offers += [(component, package) for component in own]
                hooks[f"{package}:{entry.name}"] = hook
        return Registry(tuple(offers), broken, configs, hooks)

    def notify(self, event: str, **arguments: Any) -> None:
        """Call a lifecycle hook in every plugin. A listener's error does not cost the run."""
        for plugin, hook in self._hooks.items():
            try:
                getattr(hook, f"dcvframe_stage_{event}")(**arguments)
            except Exception as error:
                message = "The plugin '%s' raised %r in dcvframe_stage_%s; the run goes on."
                logging.getLogger(_PROJECT).warning(message, plugin, error, event)

    def names(self, kind: Kind) -> list[str]:
        return [component.name for component, _ in self.offers if component.kind == kind]

    @property
    def failures(self) -> str:
        """A sentence on each broken plugin, to follow the news that a name is unknown."""
        return "".join(f" The plugin '{p}' did not load ({why})." for p, why in self.broken.items())

    def load(self, kind: Kind, name: str) -> Any:
        """Import a component's class or function."""
        matches = [(c, package) for c, package in self.offers if (c.kind, c.name) == (kind, name)]
        if not matches:
            raise DCVError(unknown(kind, name, self.names(kind)) + self.failures)
        if len(matches) > 1:
            packages = " and ".join(f"'{package}'" for _, package in matches)
            raise DCVError(f"{packages} both offer the {kind} '{name}'. Rename or uninstall one.")
        [(component, package)] = matches
        try:
            return pkgutil.resolve_name(component.target)
        except Exception as error:
            raise DCVError(
                f"The {kind} '{name}' of '{package}' is unavailable ({type(error).__name__}: "
                f"{error}). Reinstall that package with its dependencies."
            ) from error

    def build(self, kind: Kind, name: str, settings: Mapping[str, Any]) -> Any:
        """A component, made from checked settings."""
        return construct(self.load(kind, name), settings, kind)


def _hooks_of(plugin: object) -> pluggy.HookRelay:
    """One manager for each plugin, so that a failure stays its own."""
    if (wanted := getattr(plugin, "DCVFRAME_INTERFACE", INTERFACE)) != INTERFACE:
        raise DCVError(
            f"it is written for plugin interface {wanted}, and this dcvframe has {INTERFACE}; "
            "upgrade the older of the two"
        )
    manager = pluggy.PluginManager(_PROJECT)
    manager.add_hookspecs(_Hooks)
    manager.register(plugin)
    manager.check_pending()
    return manager.hook
