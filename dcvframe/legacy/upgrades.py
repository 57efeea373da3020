"""Bringing what an earlier format stored into the present one's form."""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..base.arrays import Array
from ..tape.equations import to_tape
from ..tape.tracing import equation

_GUARD, _SMALL = repr(1e-300), repr(1e-30)


@dataclass(frozen=True, eq=False)
class StoredProjection:
    """Format 5 holds the whole projection onto soft limits as one equation."""

    function: ca.Function

    def apply(self, estimate: Array, u: Array) -> Array:
        return equation(self.function, estimate, u)


def from_version_1(manifest: dict[str, Any], arrays: dict[str, Any]) -> None:
    """It has no estimator: its filter has a matrix for that, and its forecast makes its own."""
    window, z = ca.SX.sym("window", arrays["window_scaling"].shape[1]), ca.SX(0, 1)
    if (reader := arrays.pop("safety.reader", None)) is not None:
        z = arrays["safety.corners"][0] + reader @ window[: reader.shape[1]]
        arrays["safety.known"] = reader.any(axis=1)
    manifest["estimator"] = to_tape(ca.Function("estimate", [window], [z]))
    if manifest["forecast"]:
        manifest["forecast"]["arguments"].append(z.shape[0])


def from_version_5(manifest: dict[str, Any]) -> None:
    """Its guards against dividing by zero are too small for single precision."""
    for tape in filter(None, [manifest["touch_up"], (manifest["rollout"] or {}).get("advance")]):
        for each in tape["instructions"]:
            each[2:] = [_SMALL] if each[2:] == [_GUARD] else each[2:]
    manifest["touch_up"] = manifest["touch_up"] and {"function": manifest["touch_up"]}
