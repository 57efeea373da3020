"""Composing configs with Hydra, and putting its errors in the user's terms."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..base.errors import DCVError, unknown
from ..base.registry import Registry
from .search_path import CONFIG_MODULE, PluginConfigs, check_unambiguous

Plugins.instance().register(PluginConfigs)
OmegaConf.register_new_resolver("dcvframe.stem", lambda path: Path(path).stem, replace=True)
# A plant's name is free text, and must stay one folder when it becomes part of a path.
OmegaConf.register_new_resolver(
    "dcvframe.folder", lambda name: re.sub(r"[^\w-]", "_", str(name))[:80], replace=True
)


_STORED = "_stored_policy"


def compose(
    overrides: Sequence[str], values: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], Path]:
    """The resolved config for the overrides and then the values, and the folder to run it in."""
    with _own_hydra(), explained():
        config = hydra.compose("config", list(overrides), return_hydra_config=True)
        check_unambiguous(config.hydra.runtime.choices)
        OmegaConf.set_struct(config, False)  # an unknown key is named when its section is checked
        for key, value in (values or {}).items():
            try:
                config.merge_with({key: _literal(value)})
            except (OmegaConfBaseException, TypeError) as error:
                reason = "a part of it has the wrong type; give numbers, text, lists and mappings"
                raise DCVError(f"{key}={value!r} is not valid: {reason}.") from error
        folder = Path(config.hydra.run.dir)
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        return plain(own), folder


def with_plant_file(arguments: Sequence[str]) -> list[str]:
    """The arguments, with the overrides that a bare `my_plant.py` among them means."""
    files = [a for a in arguments if a.endswith(".py") and ("=" not in a or Path(a).is_file())]
    if len(files) > 1:
        raise DCVError(f"Name one plant file, not {', '.join(files)}.")
    chosen = [each for file in files for each in ("plant=file", f"plant.path={quoted(file)}")]
    return [*chosen, *(each for each in arguments if each not in files)]


def stored_case(settings: Mapping[str, Any]) -> str:
    """The override that applies these settings, before any others, and with their text as text."""
    node = OmegaConf.create(_literal(settings))
    ConfigStore.instance().store(_STORED, node, group="case", package="_global_")
    return f"case={_STORED}"


def _literal(value: Any) -> Any:
    """Plain data for OmegaConf, in which no text is an interpolation."""
    value = value.tolist() if hasattr(value, "tolist") else value
    value = str(value) if isinstance(value, Path) else value
    if isinstance(value, Mapping):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def plain(config: DictConfig) -> dict[str, Any]:
    """The config as plain data, with its interpolations resolved."""
    data: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(data)


def quoted(text: str) -> str:
    """`text` as the value of an override, in which nothing is syntax or an interpolation."""
    return str(QuotedString(_literal(text), Quote.single).with_quotes())


def sweep_corners(overrides: Sequence[str], *, sweeping: bool) -> Iterator[list[str]]:
    """Overrides without sweeps that together use each listed value, to check them in advance."""
    with explained():
        parsed = OverridesParser.create().parse_overrides(list(overrides))
    choices = []
    for text, override in zip(overrides, parsed, strict=True):
        if not sweeping or not override.is_sweep_override():
            choices.append([text])
        elif override.is_choice_sweep() or override.is_range_sweep():
            key = override.get_key_element()
            choices.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        elif override.is_interval_sweep():
            interval: Any = override.value()
            choices.append([f"{override.get_key_element()}={interval.start}"])
    for index in range(max(map(len, choices), default=1)):
        yield [values[min(index, len(values) - 1)] for values in choices]


def case_names() -> list[str]:
    with _own_hydra():
        cases = GlobalHydra.instance().config_loader().get_group_options("case")
    return [name for name in cases if name != _STORED]


def no_case() -> DCVError:
    """The error for a config without a plant."""
    return DCVError(f"Choose a case, as in case=NAME. Valid choices: {', '.join(case_names())}.")


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf into ones that name the valid choices."""
    try:
        yield
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        if not group or not error.options:
            raise DCVError(str(error)) from error
        raise DCVError(
            unknown(group, choice, error.options) + Registry.discover().failures
        ) from error
    except OverrideParseException as error:
        raise DCVError(
            f"Cannot read '{error.override}'. Write key=value, with lists as 'key=[1,2]' and "
            "quotes round text with special characters, as in \"key='a b'\"."
        ) from error
    except (HydraException, OmegaConfBaseException) as error:
        if deleted := re.match(r"Could not delete from config\. '(.+)' does not exist", str(error)):
            # Hydra says that of a null too.
            message = f"{deleted[1]} is missing or null, so it cannot be deleted; leave out the ~."
            raise DCVError(message) from error
        raise DCVError(_unknown_key(error.__cause__) or str(error).strip()) from error


def _unknown_key(cause: BaseException | None) -> str | None:
    parent, key = getattr(cause, "parent_node", None), getattr(cause, "key", None)
    if not isinstance(parent, DictConfig) or key is None or key in parent:
        return None
    full_key = str(getattr(cause, "full_key", key))
    prefix = full_key.removesuffix(str(key))
    groups = [] if prefix else ["case", "plant"]
    return unknown("key", full_key, {prefix + str(each) for each in [*parent, *groups]})


@contextlib.contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra has one global instance; leave the caller's, if there is one, as it was."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
