"""The `dcvframe` command."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ..errors import DCVError, unknown
from ..registry import Registry
from ..report.summary import summary
from ..report.tables import Table
from .config import CONFIG_MODULE, compose, explained, plain, sweep_corners
from .job import execute
from .reproduce import reproduce
from .settings import build_setup


def main() -> None:
    """Exit with 2 and a message, not a traceback, for any mistake that the user can mend."""
    arguments = sys.argv[1:]
    first = arguments[0] if arguments else "-"
    try:
        if first in _COMMANDS:
            _COMMANDS[first](arguments[1:])
        elif "=" not in first and first[0:1] not in ("-", "~"):
            raise DCVError(f"{unknown('command', first, _COMMANDS)} To run a case: case=NAME.")
        else:
            _design(arguments)
    except DCVError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _design(arguments: Sequence[str]) -> None:
    Registry.discover()  # importing a plugin may add config groups, so it comes before Hydra
    overrides = [each for each in arguments if each not in ("-m", "--multirun")]
    # Hydra's other options print something or move the configs; each job checks itself anyway.
    if not any(each.startswith("-") for each in overrides):
        sweeping = len(overrides) < len(arguments) or "hydra.mode=MULTIRUN" in overrides
        for corner in sweep_corners(overrides, sweeping=sweeping):
            build_setup(compose(corner)[0])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise errors instead of printing them
    with explained():
        _job()


@hydra.main(config_path=f"pkg://{CONFIG_MODULE}", config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    runtime = HydraConfig.get().runtime
    # Even with hydra.job.chdir, mlflow.db belongs where the command was typed.
    with contextlib.chdir(runtime.cwd):
        result, _ = execute(build_setup(plain(config)), Path(runtime.output_dir))
    print(summary(result.metrics))
    print(f"Policy: {result.folder / 'policy'}\nReport: {result.folder / 'report.html'}\n")


def _plugins(arguments: Sequence[str]) -> None:
    description = "List the installed components, and why any is unavailable."
    argparse.ArgumentParser("dcvframe plugins", description=description).parse_args(arguments)
    registry, rows = Registry.discover(), []
    for component, package in registry.offers:
        try:
            registry.load(component.kind, component.name)
            about = component.summary
        except DCVError as error:
            about = f"UNAVAILABLE: {error}"
        rows.append([component.kind, component.name, package, about])
    print(Table(["kind", "name", "package", "about"], rows, text_columns=4).as_text())
    for package, reason in registry.broken.items():
        print(f"The plugin '{package}' did not load: {reason}")


def _reproduce(arguments: Sequence[str]) -> None:
    description = "Make the paper's tables and figures, with its values beside ours."
    parser = argparse.ArgumentParser("dcvframe reproduce", description=description)
    parser.add_argument("--out", type=Path, default="reproduction", metavar="DIR")
    parser.add_argument("overrides", nargs="*", help="key=value, applied to every run")
    options = parser.parse_intermixed_args(arguments)
    for section in reproduce(options.out, options.overrides):
        if section.table:
            print(f"{section.title}\n{section.table.as_text()}\n")
    print(f"Report: {options.out.resolve() / 'report.html'}")


_COMMANDS: dict[str, Callable[[Sequence[str]], None]] = {
    "plugins": _plugins,
    "reproduce": _reproduce,
}
