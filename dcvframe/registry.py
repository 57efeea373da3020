"""The plugin registry: which components are installed, and how to build them."""

import importlib.metadata
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import pluggy

from .errors import DCVError, unknown
from .validation import construct

Kind: TypeAlias = Literal["plant", "ocp_solver", "dataset", "model", "online_solver"]
KINDS: tuple[Kind, ...] = get_args(Kind)

_PROJECT = "dcvframe"
hookimpl = pluggy.HookimplMarker(_PROJECT)
_hookspec = pluggy.HookspecMarker(_PROJECT)


@dataclass(frozen=True)
class Component:
    """An implementation that a plugin offers.

    Attributes:
        kind: Its config group.
        name: What a config's `name` key calls it.
        target: "module:attribute" of a dataclass or function, imported only when it is needed.
            Its parameters are the settings, and their annotations are checked.
        summary: One line for `dcvframe plugins`.
    """

    kind: Kind
    name: str
    target: str
    summary: str = ""


class _Hooks:
    @_hookspec
    def dcvframe_components(self) -> Iterable[Component]:
        """The components that this plugin offers."""
        raise NotImplementedError


@dataclass(frozen=True)
class Registry:
    """Each component with the package that it comes from, and why any package did not load."""

    offers: tuple[tuple[Component, str], ...]
    broken: Mapping[str, str]

    @staticmethod
    def discover() -> "Registry":
        """Ask every package in the `dcvframe` entry-point group; a broken one is skipped."""
        offers, broken = [], {}
        for entry in importlib.metadata.entry_points(group=_PROJECT):
            package = entry.dist.name if entry.dist else entry.name
            # One manager a package, so that a failure stays that package's own.
            manager = pluggy.PluginManager(_PROJECT)
            manager.add_hookspecs(_Hooks)
            try:
                manager.register(entry.load())
                manager.check_pending()
                offers += [
                    (c, package) for each in manager.hook.dcvframe_components() for c in each
                ]
            except Exception as error:
                broken[package] = f"{type(error).__name__}: {error}"
        return Registry(tuple(offers), broken)

    def load(self, kind: Kind, name: str) -> Any:
        """Import a component's class or function."""
        matches = [(c, package) for c, package in self.offers if (c.kind, c.name) == (kind, name)]
        if not matches:
            names = (component.name for component, _ in self.offers if component.kind == kind)
            notes = (f" The plugin '{p}' did not load ({why})." for p, why in self.broken.items())
            raise DCVError(unknown(kind, name, names) + "".join(notes))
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
