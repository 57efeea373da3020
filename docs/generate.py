"""Writes `config.md` and `api.md` from the source: `make manual`. A test keeps them current."""

import dataclasses
import enum
import inspect
import json
import re
import typing
from pathlib import Path

import yaml

import dcvframe
from dcvframe import testing
from dcvframe.app.config import compose
from dcvframe.app.settings import RunSettings
from dcvframe.base.registry import Registry
from dcvframe.safety.filter_design import SafetySettings

DOCS = Path(__file__).parent
CONF = DOCS.parent / "conf"
NOTICE = "<!-- Written by docs/generate.py from the source. Run `make manual` after a change. -->"

SETTINGS = """# Settings

`dcvframe case=cstr --cfg job` prints every key with its value. The defaults are in `conf/`.
`baseline` has the keys of `model=explicit`, and follows the model's values. `fallback` has those of
its solver. A built-in plant's keys are its parameters."""
ENVIRONMENT = """## Environment

| Variable | Sets |
|---|---|
| `DCVFRAME_CACHE` | the [cache](running.md#the-cache)'s folder |
| `DCVFRAME_CACHE_LIMIT` | its size limit, in GB |
| `CC` | the C compiler |
| `MLFLOW_TRACKING_URI` | where runs are recorded, if `tracking.uri` is `null` |"""
API = """# Public names

These names, the command line and the [settings](config.md) are the supported interface. Other
modules are not, and nor is `Policy.law`. Tasks, results, policies and datasets come from dcvframe:
read them, but do not construct them."""
TOPICS = {
    "Running": "design evaluate verify run environment Result Simulation DCVError load_dataset",
    "Working with recorded data": "fit Fit identify Model monitor Health",
    "Choosing sensors": "sensors SensorChoice",
    "Controlling": "load_policy Policy Decision Explanation Status",
    "Describing a plant": (
        "Plant State Algebraic Input Disturbance Parameter Measurement Horizon Hard Soft "
        "Normal Drift Steps Profiles from_torch"
    ),
    "Studying a plant": (
        "draw_scenarios Scenario simulate Trajectory readings find_optima Optima Mode"
    ),
    "Registering a plugin": "hookimpl Component progress count_work decided",
    "Writing an OCPSolver": (
        "OCPSolver Guess Solution SolveStatus scales epigraph smoothed call compiled "
        "shared_library cache_folder"
    ),
    "Writing a DatasetBuilder": (
        "DatasetBuilder DatasetTask Dataset Recording SolveCounts Window solve_scenarios "
        "solve_from remainder random_stream"
    ),
    "Writing a DCVModel": (
        "DCVModel TrainingTask TuningTask Soap "
        "Samples Features DCV Arithmetic Description NetworkDCV BranchDCV Network"
    ),
    "Writing an OnlineSolver": "OnlineSolver RootProblem Root Search",
    "Type annotations": "Symbols Array Indices Mask Expression Activation Sampling Kind",
}
WITHOUT_DOCSTRING = {
    "hookimpl": "Marks a function as one of the [hooks](plugins.md).",
    "Array": "A NumPy array of floating-point numbers.",
    "Indices": "A NumPy array of integers.",
    "Mask": "A NumPy array of booleans.",
    "Expression": "A CasADi expression, or a number.",
}


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def setting_rows(target, prefix, defaults):
    """One row for each parameter whose annotation holds its description."""
    for name, parameter in inspect.signature(target).parameters.items():
        kind, *notes = typing.get_args(parameter.annotation) or [None]
        if texts := [each for each in notes if isinstance(each, str)]:
            options = typing.get_args(kind) if typing.get_origin(kind) is typing.Literal else ()
            meaning = texts[-1] + (": " + ", ".join(f"`{o}`" for o in options) if options else "")
            value = "the plant's" if prefix + name == "name" else f"`{json.dumps(defaults[name])}`"
            yield [f"`{prefix}{name}`", value.replace('"', ""), meaning.replace("|", "\\|")]


def settings_page():
    header, config = ["Key", "Default", "Meaning"], compose([])[0]
    chosen = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"][1:-1]
    groups = [
        [f"`{group}`", f"`{default}`" if default else "", ", ".join(f"`{c}`" for c in choices)]
        for [(group, default)] in map(dict.items, chosen)
        for choices in [sorted(file.stem for file in (CONF / group).glob("*.yaml"))]
    ]
    parts = [SETTINGS, "## Groups", table(["Group", "Default", "Choices"], groups)]
    parts += ["## The run", table(header, setting_rows(RunSettings, "", config))]
    sections = {f.name: f.type for f in dataclasses.fields(RunSettings)} | {
        "safety": SafetySettings
    }
    described = [
        (n, n, kind, config[n]) for n, kind in sections.items() if dataclasses.is_dataclass(kind)
    ]
    registry = Registry.discover()
    for each, package in registry.offers:
        if package == "dcvframe" and (CONF / each.kind).is_dir():
            choice, target = f"{each.kind}={each.name}", registry.load(each.kind, each.name)
            described.append((choice, each.kind, target, compose([choice])[0][each.kind]))
    for title, section, target, defaults in described:
        if rows := list(setting_rows(target, f"{section}.", defaults)):
            parts += [f"## {title}", inspect.getdoc(target), table(header, rows)]
    return [*parts, ENVIRONMENT]


def signature(name, function):
    """With defaults but no annotations, whose aliases would be spelled out at length."""
    own = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in own if each.name != "self"]
    text = re.sub(r"<function [^ ]+ at \w+>", "...", str(inspect.Signature(bare)))
    return name + re.sub(r"<factory>", "...", text)


def prose(value):
    """A docstring, with the entries under "Args:" and the like as a list."""
    text = re.sub(r"(?m)^(Args|Attributes|Raises):$", r"\1:\n", inspect.cleandoc(value.__doc__))
    return re.sub(r"(?m)^    (\w+): ", r"- `\1`: ", text).replace("\n        ", "\n  ")


def entry(name, value):
    parts = [f"### `{name}`"]
    if typing.get_origin(value) is typing.Literal:
        return [*parts, "One of " + ", ".join(f'`"{o}"`' for o in typing.get_args(value)) + "."]
    if name in WITHOUT_DOCSTRING:
        return [*parts, WITHOUT_DOCSTRING[name]]
    if isinstance(value, enum.EnumType):
        return [*parts, prose(value), ", ".join(f"`{each.name}`" for each in value)]
    if not inspect.isabstract(value) and value is not dcvframe.DCVError:
        parts.append(f"```text\n{signature(name, value)}\n```")
    parts.append(prose(value))
    for member in vars(value) if inspect.isclass(value) else ():
        method = getattr(value, member)
        method = getattr(method, "fget", None) or getattr(method, "func", method)
        if inspect.isfunction(method) and (member == "__call__" or not member.startswith("_")):
            called = method is getattr(value, member)
            title = signature(member, method) if called else member
            parts.append(
                f"**`{name}.{title}`**" + (f"  \n{prose(method)}" if method.__doc__ else "")
            )
    return parts


def api_page():
    if missing := set(dcvframe.__all__) ^ set(" ".join(TOPICS.values()).split()):
        raise SystemExit(f"Give {missing} a topic in docs/generate.py.")
    parts = [API]
    for topic, names in TOPICS.items():
        parts.append(f"## {topic}")
        parts += [part for name in names.split() for part in entry(name, getattr(dcvframe, name))]
    parts += ["## dcvframe.testing", prose(testing)]
    return parts + [part for n in testing.__all__ for part in entry(n, getattr(testing, n))]


def pages():
    made = {"config.md": settings_page(), "api.md": api_page()}
    return {DOCS / name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        file.write_text(text, encoding="utf-8")
