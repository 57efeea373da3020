"""A policy as an FMI 2.0 co-simulation unit."""

import hashlib
import io
import logging
import re
import sys
import tempfile
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from ..execution.compiler import NoCompilerError, compile_library
from ..plant.variables import in_seconds
from ..policy.online_solver import Status
from ..policy.storage import StoredPolicy
from .c_files import policy_files, render

_NOT_TOLD = -1e30
_BINARIES = {"darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}


def fmu_file(stored: StoredPolicy, prefix: str) -> bytes:
    """With its sources and, if there is a compiler, a binary for this platform."""
    ports, sources = stored.law.ports, policy_files(stored.law, prefix)
    guid = hashlib.sha256(repr((sources, stored.example[0].tolist())).encode()).hexdigest()[:32]
    period = in_seconds(ports.dt, ports.time_unit) or ports.dt
    sources["fmu.c"] = render(
        "fmu.c", prefix, guid=guid, period=period, start=_start(stored), not_told=_NOT_TOLD
    )
    members = {f"sources/{name}": text.encode() for name, text in sources.items()}
    members["modelDescription.xml"] = _description(stored, prefix, guid, period)
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        try:
            compile_library(Path(scratch, "fmu.c"), Path(scratch, "binary.so"), ["-std=c99", "-O3"])
            place = _BINARIES.get(sys.platform, "linux64/{}.so").format(prefix)
            members[f"binaries/{place}"] = Path(scratch, "binary.so").read_bytes()
        except NoCompilerError as error:
            logging.getLogger("dcvframe").warning("The FMU holds only its sources. %s", error)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)  # undated, so that one policy always gives one file
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _start(stored: StoredPolicy) -> list[float]:
    ports = stored.law.ports
    typical = stored.example[0, : len(ports.measurements)].tolist()
    return [*typical, *[_NOT_TOLD] * (len(ports.readings) - len(typical))]


def _description(stored: StoredPolicy, prefix: str, guid: str, period: float) -> bytes:
    ports, add = stored.law.ports, ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_text(ports.plant),
        guid=guid,
        generationTool="dcvframe",
        variableNamingConvention="flat",
    )
    simulation = add(root, "CoSimulation", modelIdentifier=prefix)
    simulation.set("canHandleVariableCommunicationStepSize", "true")
    simulation.set("canNotUseMemoryManagementFunctions", "true")
    add(add(simulation, "SourceFiles"), "File", name="fmu.c")
    units = add(root, "UnitDefinitions")
    signals = (*ports.readings, *ports.inputs)
    for unit in dict.fromkeys(["s", *(_text(each.unit) for each in signals if each.unit)]):
        add(units, "Unit", name=unit)
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(50 * period), stepSize=repr(period))
    variables = add(root, "ModelVariables")

    def declare(
        name: str, causality: str, kind: str = "Real", about: str = "", **attributes: str
    ) -> None:
        name, taken = _text(name), {each.get("name") for each in variables}
        while name in taken:
            name += "_"
        variability = {"input": "continuous", "output": "discrete", "parameter": "fixed"}[causality]
        variable = add(variables, "ScalarVariable", name=name, valueReference=str(len(variables)))
        variable.attrib |= {"causality": causality, "variability": variability}
        variable.attrib |= {"description": about} if about else {}
        add(variable, kind, {key: _text(value) for key, value in attributes.items() if value})

    # In the order of the value references in fmu.c.
    for signal, start in zip(ports.readings, _start(stored), strict=True):
        declare(signal.name, "input", unit=signal.unit, start=repr(start))
    for signal, low, high in zip(ports.inputs, ports.lower_bounds, ports.upper_bounds, strict=True):
        declare(signal.name, "output", unit=signal.unit, min=repr(low), max=repr(high))
    declare(
        "status", "output", "Integer", ", ".join(f"{each.value} {each.name}" for each in Status)
    )
    declare("sample_time", "parameter", unit="s", start=repr(period))
    structure = add(root, "ModelStructure")
    for group in (add(structure, "Outputs"), add(structure, "InitialUnknowns")):
        for index in range(len(ports.readings), len(signals) + 1):
            add(group, "Unknown", index=str(index + 1))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _text(name: str) -> str:
    """Without the characters that XML, or FMI's names, cannot hold even when escaped."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", name)
