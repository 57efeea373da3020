"""The `dcvframe` command. Subcommands import what they need, so light ones start quickly."""

import argparse
import contextlib
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .base.errors import DCVError, unknown
from .base.registry import Registry
from .execution import pruning
from .execution.cache import cache_root
from .report.tables import Table

_STATUSES = {"FIT TO USE": 0, "USE WITH CARE": 3, "NOT FIT TO USE": 4, "NOT TESTED": 5}
_STATUS_HELP = "exit with " + ", ".join(f"{n} if {verdict}" for verdict, n in _STATUSES.items())


def main() -> None:
    """Exit with 2 and a message, not a traceback, for any mistake that the user can fix."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a character of some name
            stream.reconfigure(errors="backslashreplace")
    try:
        _dispatch(sys.argv[1:])
    except DCVError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {error}. Once that is fixed, the same command resumes.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        sys.exit(130)


def _dispatch(arguments: Sequence[str]) -> None:
    first, registry = arguments[0] if arguments else "-", Registry.discover()
    if first in _COMMANDS:
        _COMMANDS[first](arguments[1:])
    elif first in registry.names("command"):
        registry.load("command", first)(arguments[1:])
    elif "=" in first or first.startswith(("-", "~")) or first.endswith(".py"):
        from .app.config import with_plant_file
        from .app.design_command import run_design

        run_design(with_plant_file(arguments))
    else:
        valid = [*_COMMANDS, *registry.names("command")]
        raise DCVError(f"{unknown('command', first, valid)} To run a case: case=NAME.")


def _parser(name: str, description: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(f"dcvframe {name}", description=description)


def _plugins(arguments: Sequence[str]) -> None:
    _parser("plugins", "List the components, and why any is unavailable.").parse_args(arguments)
    registry, rows = Registry.discover(), []
    for component, package in registry.offers:
        try:
            target = registry.load(component.kind, component.name)
            getattr(target, "require", lambda: None)()
            about = component.summary
        except DCVError as error:
            about = f"UNAVAILABLE: {error}"
        rows.append([component.kind, component.name, package, about])
    print(Table(["kind", "name", "package", "about"], rows, text_columns=4).as_text())
    for package, reason in registry.broken.items():
        print(f"The plugin '{package}' did not load: {reason}")


def _reproduce(arguments: Sequence[str]) -> None:
    parser = _parser("reproduce", "Make the paper's tables and figures, beside its own values.")
    parser.add_argument("--out", type=Path, default="reproduction", metavar="DIR")
    parser.add_argument("overrides", nargs="*", help="key=value, applied to every run")
    options = parser.parse_intermixed_args(arguments)
    from .paper.reproduce import reproduce

    for section in reproduce(options.out, options.overrides):
        if section.table:
            print(f"{section.title}\n{section.table.as_text()}\n")
    print(f"Report: {options.out.resolve() / 'report.html'}")


def _test_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = _parser(name, description)
    parser.add_argument("policy", metavar="POLICY_DIR", help="or a runs:/ or models:/ URI")
    parser.add_argument("--out", type=Path, metavar="DIR")
    parser.add_argument("overrides", nargs="*", default=[], help="key=value, or a plant's .py file")
    return parser


def _evaluate(arguments: Sequence[str]) -> None:
    parser = _test_parser("evaluate", "Test a saved policy in closed loop, on new scenarios.")
    add = parser.add_argument
    add("--simulator", metavar="NAME", help="an FMU or a Gymnasium id, in place of the equations")
    add("--runs", type=int, metavar="N", help="of the simulator, or else without a solve")
    add("--steps", type=int, metavar="N", help="in a run of the simulator")
    add("--exit-status", action="store_true", help=_STATUS_HELP)
    options = parser.parse_intermixed_args(arguments)
    from .app.api import evaluate
    from .app.retest_command import run_test

    own = {name: getattr(options, name) for name in ("simulator", "runs", "steps")}
    verdict = run_test(evaluate, options.policy, options.overrides, options.out, **own)
    if options.exit_status:
        sys.exit(_STATUSES[verdict])


def _verify(arguments: Sequence[str]) -> None:
    parser = _test_parser("verify", f"Look hard for a fault of a saved policy, and {_STATUS_HELP}.")
    add, default = parser.add_argument, " (default: %(default)s)"
    add("--runs", type=int, default=100_000, metavar="N", help=f"without a solve{default}")
    precision = f"of the C that makes a million steps{default}"
    add("--precision", choices=("double", "single"), default="double", help=precision)
    options = parser.parse_intermixed_args(arguments)
    from .app.api import verify
    from .app.retest_command import run_test

    own = {"runs": options.runs, "precision": options.precision}
    sys.exit(_STATUSES[run_test(verify, options.policy, options.overrides, options.out, **own)])


def _data_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = _parser(name, description)
    add = parser.add_argument
    add("--columns", nargs="+", default=[], metavar="NAME=TITLE", help="where a title differs")
    if name != "monitor":
        add("--held-out", metavar="SHARE", help="of the data's end, or a file of other data")
    add("--decimal", choices=(".", ","), help="if the table leaves it open")
    add("--encoding", help="if it is not UTF or Windows-1252")
    add("--sheet", help="if several hold the columns")
    add("--out", dest="folder", type=Path, metavar="DIR")
    add("--no-tracking", dest="tracking", action="store_false", help="keep no record in MLflow")
    return parser


def _data_options(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> dict[str, Any]:
    """As the keyword arguments of the function of that name."""
    options = {k: v for k, v in vars(parser.parse_args(arguments)).items() if v is not None}
    for each in (each for each in options["columns"] if "=" not in each):
        raise DCVError(f"--columns has '{each}'; give NAME=TITLE, as in 'feed=FIC 101'.")
    with contextlib.suppress(KeyError, ValueError):
        options["held_out"] = float(options["held_out"])
    return options | {"columns": dict(each.split("=", 1) for each in options["columns"])}


def _fit(arguments: Sequence[str]) -> None:
    parser = _data_parser("fit", "Fit a plant's constants, lags and dead times to recorded data.")
    parser.add_argument("plant", metavar="PLANT", help="a .py file, or the name of a case")
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="tables, or patterns of their names"
    )
    names = "constants, 'lag' or 'delay' (default: the uncertain constants)"
    parser.add_argument("--estimate", nargs="+", metavar="NAME", help=names)
    options = _data_options(parser, arguments)
    from .app.modelling import fit

    found = fit(**options)
    print(f"{found}\n\nReport: {found.report}")


def _identify(arguments: Sequence[str]) -> None:
    parser = _data_parser("identify", "Identify a model of a stable plant from recorded data.")
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="tables, or patterns of their names"
    )
    parser.add_argument("--inputs", nargs="+", required=True, metavar="NAME")
    parser.add_argument("--outputs", nargs="+", required=True, metavar="NAME")
    parser.add_argument("--dt", type=float, help="between rows, if there is no column 'time'")
    parser.add_argument("--time-unit", metavar="UNIT", help="of the model (default: s)")
    options = _data_options(parser, arguments)
    from .app.modelling import identify

    found = identify(**options)
    print(f"{found}\n\nModel: {found.folder / 'model'}\nReport: {found.folder / 'report.html'}")


def _monitor(arguments: Sequence[str]) -> None:
    parser = _data_parser("monitor", "Judge a policy by its log, and exit with 3 for any finding.")
    parser.add_argument("policy", metavar="POLICY_DIR", help="or a runs:/ or models:/ URI")
    parser.add_argument("log", nargs="+", metavar="LOG", help="from `connect`, or a historian")
    options = _data_options(parser, arguments)
    from .app.monitoring import monitor

    found = monitor(**options)
    print(f"{found}\n\nReport: {found.report}")
    sys.exit(_STATUSES["USE WITH CARE"] if found.findings else 0)


def _sensors(arguments: Sequence[str]) -> None:
    parser = _parser("sensors", "Find which of a plant's measurements are worth their price.")
    add = parser.add_argument
    add("overrides", nargs="+", metavar="PLANT", help="a .py file or case=NAME; then any key=value")
    add("--most", type=int, metavar="N", help="sensors in a set (default: 5)")
    add("--spare", action="store_true", help="judge a set with any one of its sensors lost")
    add("--no-design", dest="design", action="store_false", help="do not design the choice")
    add("--out", dest="folder", type=Path, metavar="DIR")
    options = {
        k: v for k, v in vars(parser.parse_intermixed_args(arguments)).items() if v is not None
    }
    from .app.config import compose, with_plant_file
    from .app.sensor_choice import sensors
    from .app.settings import build_plant

    config, folder = compose(with_plant_file(options.pop("overrides")))
    options.setdefault("folder", folder)
    found = sensors(build_plant(config), config=config, **options)
    print(f"{found}\n\nReport: {found.report}")
    if found.result:
        print(f"Policy: {found.result.folder / 'policy'}")


def _export(arguments: Sequence[str]) -> None:
    parser = _parser("export", "Write a policy as C99, as a Python package or as an FMU.")
    parser.add_argument("policy", metavar="POLICY_DIR", help="or a runs:/ or models:/ URI")
    forms = "c", "python", "fmu", "fmu3"
    add, default = parser.add_argument, " (default: %(default)s)"
    add("--format", choices=forms, default="c", help=f"fmu is FMI 2.0, fmu3 FMI 3.0{default}")
    precision = f"of the C; single is for a microcontroller{default}"
    add("--precision", choices=("double", "single"), default="double", help=precision)
    add("--out", type=Path, default="export", metavar="DIR", help=f"where to write{default}")
    add("--prefix", default="dcv_policy", help=f"of the files and the C names{default}")
    add("--overwrite", action="store_true", help="replace files that differ")
    options = parser.parse_args(arguments)
    from .app.export_command import run_export

    flags = {"single": options.precision == "single", "overwrite": options.overwrite}
    print(run_export(options.policy, options.format, options.out, options.prefix, **flags))


def _connect(arguments: Sequence[str]) -> None:
    parser = _parser("connect", "Step a policy against an OPC UA server. It only watches and logs.")
    parser.allow_abbrev = False  # so that nothing but --write writes
    parser.add_argument("policy", metavar="POLICY_DIR", help="or a runs:/ or models:/ URI")
    parser.add_argument("tags", type=Path, metavar="TAGS", help="a YAML file that names the nodes")
    parser.add_argument("--write", action="store_true", help="also set the plant's inputs")
    parser.add_argument("--log", type=Path, metavar="FILE", help="a new CSV file")
    parser.add_argument("--steps", type=int, metavar="N", help="end after so many")
    options = parser.parse_args(arguments)
    from .app.connect_command import connect

    connect(options.policy, options.tags, options.log, options.steps, writes=options.write)


def _simulate(arguments: Sequence[str]) -> None:
    parser = _parser(
        "simulate", "Serve a policy's plant by OPC UA on 127.0.0.1, and write its tags."
    )
    parser.add_argument("policy", metavar="POLICY_DIR", help="or a runs:/ or models:/ URI")
    parser.add_argument("tags", type=Path, metavar="TAGS", nargs="?", default="tags.yaml")
    parser.add_argument("--port", type=int, default=4840)
    parser.add_argument("--period", type=float, metavar="SECONDS", help="of a step; by default dt")
    options = parser.parse_args(arguments)
    from .app.connect_command import simulate

    simulate(options.policy, options.tags, options.port, options.period)


def _cache(arguments: Sequence[str]) -> None:
    parser = _parser("cache", "Show the cache of solves and compiled code, or clear it.")
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    clear, limit = parser.parse_args(arguments).action == "clear", pruning.cache_limit()
    if clear:
        pruning.prune(0, spare_seconds=0)
    sizes: dict[str, list[int]] = {}
    for entry in pruning.entries():
        sizes.setdefault(entry.path.parent.name, []).append(entry.size)
    sizes["total"] = [size for each in sizes.values() for size in each]
    rows = [[kind, str(len(each)), f"{sum(each) / 1e6:.1f}"] for kind, each in sizes.items()]
    print(f"{cache_root()}, with a limit of {limit / 1e9:g} GB")
    print(Table(["kind", "entries", "MB"], rows).as_text())


def _new_plugin(arguments: Sequence[str]) -> None:
    parser = _parser("new-plugin", "Write ./NAME, a package that provides case=NAME.")
    parser.add_argument("name", metavar="NAME")
    name = parser.parse_args(arguments).name
    from .app.scaffold import write_plugin

    write_plugin(name, Path(name))
    print(
        f"Wrote ./{name}. Next:\n  pip install -e ./{name}\n  dcvframe case={name}\n  pytest {name}"
    )


_COMMANDS: dict[str, Callable[[Sequence[str]], None]] = {
    "cache": _cache,
    "connect": _connect,
    "evaluate": _evaluate,
    "export": _export,
    "fit": _fit,
    "identify": _identify,
    "monitor": _monitor,
    "new-plugin": _new_plugin,
    "plugins": _plugins,
    "reproduce": _reproduce,
    "sensors": _sensors,
    "simulate": _simulate,
    "verify": _verify,
}
