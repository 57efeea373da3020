"""The variables of an FMU, from which both its XML and its C are written."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

from ..policy.status import Status
from ..signals.ports import Ports, Signal

NOT_TOLD = -1e30  # a preview's start value, which it keeps if nothing is connected


@dataclasses.dataclass(frozen=True)
class Variable:
    """The importer can set those that have a `start`."""

    name: str
    causality: Literal["input", "output", "parameter", "independent"]
    kind: Literal["Real", "Integer", "Boolean"] = "Real"
    start: float | None = None
    unit: str = ""
    within: tuple[float, float] | None = None
    description: str = ""
    tunable: bool = False


def variables_of(
    ports: Ports, typical: Sequence[float], period: float
) -> dict[str, list[Variable]]:
    """By the names that fmu.c has for each group, in the order of their value references.

    Some importers give 0 to an input that is not connected. So each of those for service counts
    only while a Boolean is true.
    """
    bounds = list(zip(ports.lower_bounds, ports.upper_bounds, strict=True))
    statuses = ", ".join(f"{each.value} {each.name}" for each in Status)

    def told(suffix: str, starts: Sequence[float], description: str) -> list[Variable]:
        return [
            Variable(each.name + suffix, "input", "Real", start, each.unit, None, description)
            for each, start in zip(ports.inputs, starts, strict=True)
        ]

    def switch(name: str, description: str) -> Variable:
        return Variable(name, "input", "Boolean", False, description=description)

    def flags(signals: Sequence[Signal], suffix: str, description: str) -> list[Variable]:
        return [flag(each.name + suffix, description) for each in signals]

    def flag(name: str, description: str) -> Variable:
        return Variable(name, "output", "Boolean", description=description)

    return {
        "READINGS": [
            Variable(each.name, "input", start=start, unit=each.unit)
            for each, start in zip(ports.measurements, typical, strict=True)
        ],
        "PARAMETERS": [
            Variable(
                each.name, "parameter", "Real", each.value, each.unit, each.within, tunable=True
            )
            for each in ports.parameters
        ],
        "PREVIEWS": [
            Variable(each.name, "input", start=NOT_TOLD, unit=each.unit)
            for each in ports.readings[len(ports.present) :]
        ],
        "OUTPUTS": [
            Variable(each.name, "output", unit=each.unit, within=within)
            for each, within in zip(ports.inputs, bounds, strict=True)
        ],
        "STATUS": [Variable("status", "output", "Integer", description=statuses)],
        "PERIOD": [Variable("sample_time", "parameter", start=period, unit="s")],
        "TIME": [Variable("time", "independent", unit="s")],
        "APPLIED": told(".applied", ports.lower_bounds, "What the plant got, if use_applied"),
        "USE_APPLIED": [switch("use_applied", "Whether the applied values count")],
        "HELD": [
            switch(f"{each.name}.held", "Whether low and high count") for each in ports.inputs
        ],
        "LOW": told(".low", ports.lower_bounds, "The least while it is held"),
        "HIGH": told(".high", ports.upper_bounds, "The most while it is held"),
        "SUSPECT": flags(ports.measurements, ".suspect", "The reading is not believed"),
        "STUCK": flags(ports.inputs, ".stuck", "What is applied does not follow"),
        "FALLBACK": [flag("fallback", "A linear gain steers, far outside the data")],
        "WANTED": [
            Variable(
                f"{each.name}.wanted", "output", unit=each.unit, description="Before the filter"
            )
            for each in ports.inputs
        ],
    }
