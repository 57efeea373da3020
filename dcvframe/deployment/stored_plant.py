"""A plant as JSON data, with its equations as lists of arithmetic. Restoring it runs no code."""

import dataclasses
import re
from typing import Any

import casadi as ca

from ..plant import variables
from ..plant.equations import Equations
from ..plant.plant import Plant, fingerprint_of
from ..tape.equations import from_tape, to_tape

_KINDS: dict[str, Any] = {
    name: getattr(variables, name)
    for name in (
        *("State", "Input", "Disturbance", "Parameter", "Algebraic", "Measurement", "Horizon"),
        *("Normal", "Drift", "Steps", "Profiles"),
    )
} | {"Equations": Equations}
# The plant's functions hold these.
_LEFT_OUT: dict[type, dict[str, Any]] = {
    variables.Measurement: {"value": None},
    Equations: {"functions": {}, "echoes": (), "equality_names": (), "terminal_tolerances": ()},
}


def describe_plant(plant: Plant) -> dict[str, Any]:
    def described(value: Any) -> Any:
        if isinstance(value, ca.Function):
            own = value.sx_in()
            column = ca.Function("column", own, [ca.densify(ca.vec(value.call(own)[0]))])
            return {"tape": to_tape(column), "name": value.name(), "shape": value.size_out(0)}
        if dataclasses.is_dataclass(value):
            kind = variables.State if isinstance(value, variables.State) else type(value)
            left_out = _LEFT_OUT.get(kind, ())
            fields = {n: described(v) for n, v in vars(value).items() if n not in left_out}
            return {"kind": kind.__name__, "fields": fields}
        if isinstance(value, tuple | list):
            return list(map(described, value))
        return value.item() if hasattr(value, "item") else value

    return {name: described(each) for name, each in vars(plant).items() if name != "fingerprint"}


def restore_plant(description: dict[str, Any]) -> Plant:
    """It can be simulated and solved, but its inputs cannot be declared anew.

    What an earlier version did not store has its class's default.
    """

    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(restored, value))
        if not isinstance(value, dict):
            return value
        if "tape" in value:
            own = (column := from_tape(value["tape"])).sx_in()
            name = re.sub(r"[^a-z_]", "", value["name"])  # it becomes a name in C
            return ca.Function(name, own, [ca.reshape(column.call(own)[0], *value["shape"])])
        kind = _KINDS[value["kind"]]
        fields = {name: restored(each) for name, each in value["fields"].items()}
        return kind(**_LEFT_OUT.get(kind, {}), **fields)

    plant = Plant.__new__(Plant)
    vars(plant).update({name: restored(each) for name, each in description.items()})
    plant.fingerprint = fingerprint_of(plant)
    return plant
