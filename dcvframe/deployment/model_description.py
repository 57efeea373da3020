"""The XML that describes an FMU."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .fmu_variables import Variable

# An importer sees the outputs one of its steps late, so it is asked for this many in an interval.
_STEPS_IN_AN_INTERVAL = 50
_FMI_3_TYPES = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean"}


@dataclass(frozen=True)
class Unit:
    """Its sampling `period` is in seconds, and a variable's place is its value reference."""

    name: str
    identifier: str
    token: str
    period: float
    variables: Sequence[Variable]


def model_description(unit: Unit, version: int) -> bytes:
    old = version == 2
    root = Element("fmiModelDescription", fmiVersion=f"{version}.0", modelName=_text(unit.name))
    root.set("guid" if old else "instantiationToken", unit.token)
    root.attrib |= {"generationTool": "dcvframe", "variableNamingConvention": "flat"}
    simulation = SubElement(root, "CoSimulation", modelIdentifier=unit.identifier)
    simulation.set("canHandleVariableCommunicationStepSize", "true")
    for ability in ("canGetAndSet", "canSerialize"):
        simulation.set(ability + ("FMUstate" if old else "FMUState"), "true")
    if old:
        simulation.set("canNotUseMemoryManagementFunctions", "true")
        SubElement(SubElement(simulation, "SourceFiles"), "File", name="fmu.c")
    units = SubElement(root, "UnitDefinitions")
    for name in dict.fromkeys(["s", *(_text(each.unit) for each in unit.variables if each.unit)]):
        SubElement(units, "Unit", name=name)
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    step = unit.period / _STEPS_IN_AN_INTERVAL
    times = {"startTime": 0, "stopTime": 50 * unit.period, "stepSize": step}
    SubElement(root, "DefaultExperiment", {name: repr(time) for name, time in times.items()})
    variables, outputs = SubElement(root, "ModelVariables"), []
    for reference, each in enumerate(unit.variables):
        if not (old and each.causality == "independent"):
            _declare(variables, reference, each, old=old)
        if each.causality == "output":
            outputs.append({"index": len(variables)} if old else {"valueReference": reference})
    structure = SubElement(root, "ModelStructure")
    for tag in ("Output", "InitialUnknown"):
        group = SubElement(structure, f"{tag}s") if old else structure
        for output in outputs:
            SubElement(group, "Unknown" if old else tag, {n: str(v) for n, v in output.items()})
    return _xml(root)


def build_description(unit: Unit) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=unit.identifier)
    sources = SubElement(configuration, "SourceFileSet", language="C99")
    SubElement(sources, "SourceFile", name="fmu.c")
    return _xml(root)


def _declare(variables: Element, reference: int, variable: Variable, *, old: bool) -> None:
    name, taken = _text(variable.name), {each.get("name") for each in variables}
    while name in taken:
        name += "_"
    own = {"name": name, "valueReference": str(reference), "causality": variable.causality}
    own["variability"] = _variability(variable)
    own |= {"description": variable.description} if variable.description else {}
    typed = {"unit": _text(variable.unit)} if variable.unit else {}
    if variable.start is not None:
        typed["start"] = repr(variable.start).lower()
    if variable.within:
        typed["min"], typed["max"] = map(repr, variable.within)
    if old:
        SubElement(SubElement(variables, "ScalarVariable", own), variable.kind, typed)
    else:
        SubElement(variables, _FMI_3_TYPES[variable.kind], own | typed)


def _variability(variable: Variable) -> str:
    if variable.causality == "parameter":
        return "tunable" if variable.tunable else "fixed"
    return (
        "continuous" if variable.kind == "Real" and variable.causality != "output" else "discrete"
    )


def _xml(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _text(name: str) -> str:
    """Without the characters that XML, or FMI's names, cannot hold even when escaped."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", name)
