"""The XML that describes an FMU."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..policy.status import Status
from ..signals.ports import Ports

# An importer sees the outputs one of its steps late, so it is asked for this many in an interval.
_STEPS_IN_AN_INTERVAL = 50
_VARIABILITY = {"output": "discrete", "parameter": "fixed"}


@dataclass(frozen=True)
class Unit:
    """Its sampling `period` is in seconds, and `start` has each reading's start value."""

    ports: Ports
    identifier: str
    token: str
    period: float
    start: Sequence[float]


def model_description(unit: Unit, version: int) -> bytes:
    ports, old = unit.ports, version == 2
    root = Element("fmiModelDescription", fmiVersion=f"{version}.0", modelName=_text(ports.plant))
    root.set("guid" if old else "instantiationToken", unit.token)
    root.attrib |= {"generationTool": "dcvframe", "variableNamingConvention": "flat"}
    simulation = SubElement(root, "CoSimulation", modelIdentifier=unit.identifier)
    simulation.set("canHandleVariableCommunicationStepSize", "true")
    if old:
        simulation.set("canNotUseMemoryManagementFunctions", "true")
        SubElement(SubElement(simulation, "SourceFiles"), "File", name="fmu.c")
    units, signals = SubElement(root, "UnitDefinitions"), (*ports.readings, *ports.inputs)
    for name in dict.fromkeys(["s", *(_text(each.unit) for each in signals if each.unit)]):
        SubElement(units, "Unit", name=name)
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    step = unit.period / _STEPS_IN_AN_INTERVAL
    times = {"startTime": 0, "stopTime": 50 * unit.period, "stepSize": step}
    SubElement(root, "DefaultExperiment", {name: repr(time) for name, time in times.items()})
    _declare_variables(SubElement(root, "ModelVariables"), unit, old=old)
    structure = SubElement(root, "ModelStructure")
    outputs = range(len(ports.readings), len(signals) + 1)
    for tag in ("Output", "InitialUnknown"):
        group = SubElement(structure, f"{tag}s") if old else structure
        for reference in outputs:
            if old:
                SubElement(group, "Unknown", index=str(reference + 1))
            else:
                SubElement(group, tag, valueReference=str(reference))
    return _xml(root)


def build_description(unit: Unit) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=unit.identifier)
    sources = SubElement(configuration, "SourceFileSet", language="C99")
    SubElement(sources, "SourceFile", name="fmu.c")
    return _xml(root)


def _declare_variables(variables: Element, unit: Unit, *, old: bool) -> None:
    """In the order of the value references in fmu.c."""
    ports = unit.ports

    def declare(name: str, causality: str, statuses: str = "", **values: str) -> None:
        name, taken = _text(name), {each.get("name") for each in variables}
        while name in taken:
            name += "_"
        own = {"name": name, "valueReference": str(len(variables)), "causality": causality}
        own["variability"] = _VARIABILITY.get(causality, "continuous")
        own |= {"description": statuses} if statuses else {}
        typed = {key: _text(value) for key, value in values.items() if value}
        if old:
            kind = "Integer" if statuses else "Real"
            SubElement(SubElement(variables, "ScalarVariable", own), kind, typed)
        else:
            SubElement(variables, "Int32" if statuses else "Float64", own | typed)

    for signal, start in zip(ports.readings, unit.start, strict=True):
        declare(signal.name, "input", unit=signal.unit, start=repr(start))
    for signal, low, high in zip(ports.inputs, ports.lower_bounds, ports.upper_bounds, strict=True):
        declare(signal.name, "output", unit=signal.unit, min=repr(low), max=repr(high))
    declare("status", "output", ", ".join(f"{each.value} {each.name}" for each in Status))
    declare("sample_time", "parameter", unit="s", start=repr(unit.period))
    if not old:
        declare("time", "independent", unit="s")


def _xml(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _text(name: str) -> str:
    """Without the characters that XML, or FMI's names, cannot hold even when escaped."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", name)
