"""The nodes that the tags name: finding them on a server, and checking that they can serve."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
from asyncua import Node, ua

from ..base.arrays import Array
from ..base.errors import DCVError
from .tags import Role

FLOATS = (ua.VariantType.Double, ua.VariantType.Float)
_NUMBERS = [ua.VariantType(each) for each in range(1, 12)]  # from Boolean to Double
_UNREADABLE = ("BadNodeId", "BadAttributeId", "BadUserAccess", "BadNotReadable")
_UNKNOWN = (ua.VariantType.Variant, ua.VariantType.Null)
_ATTRIBUTES = [ua.AttributeIds[each] for each in ("Value", "ValueRank", "UserAccessLevel")]


def parsed(name: str) -> ua.NodeId:
    try:
        node = ua.NodeId.from_string(name.strip())
    except ua.UaError:
        node = None
    if node is None or getattr(node, "ServerIndex", None):
        raise DCVError(
            f"'{name}' is no node's id, such as nsu=urn:plant;s=Level, ns=2;s=Level or ns=3;i=7."
        )
    return node


def located(name: str, first: Sequence[str], now: Sequence[str]) -> ua.NodeId:
    """The node's id on a server with the namespaces `now`.

    Only a namespace's URI lasts (OPC UA Part 3, 5.2.2), so an index means what it did at `first`.
    """
    node = parsed(name)
    uri = getattr(node, "NamespaceUri", None)
    if uri is None and node.NamespaceIndex < len(first):
        uri = first[node.NamespaceIndex]
    found = [index for index, each in enumerate(now) if uri and each in (uri, unquote(uri))]
    if not found:
        raise DCVError(
            f"The node '{name}' cannot be read: its namespace is not among the server's, which are "
            f"{', '.join(now)}. Check the tags."
        )
    return ua.NodeId(node.Identifier, found[0])


async def checked_type(node: Node, name: str, role: Role, *, written: bool) -> ua.VariantType:
    """The type of a node whose type and shape suit its role, and that may be `written` if asked."""
    value, rank, access = await node.read_attributes(_ATTRIBUTES)
    code = value.StatusCode.name if value.StatusCode else ""
    if code.startswith(_UNREADABLE):
        raise DCVError(f"The node '{name}' cannot be read ({code}). Check the tags.")
    kind, shown = await node.read_data_type_as_variant_type(), value.Value or ua.Variant()
    kind = shown.VariantType if kind in _UNKNOWN else kind  # for an abstract type, such as Number
    if kind not in (*_NUMBERS, *_UNKNOWN) and role.key != "batch":
        raise DCVError(f"The node '{name}' is of the type {kind.name}; {role} needs a number.")
    wanted = int(role.key == "previews")
    if _dimensions(shown.Value, rank.Value.Value) not in (None, wanted):
        needs = "an array of one dimension" if wanted else "a single value, and no array"
        raise DCVError(f"The node '{name}' has the wrong shape; {role} needs {needs}.")
    if written and ua.AccessLevel.CurrentWrite not in ua.AccessLevel.parse_bitfield(
        access.Value.Value or 0
    ):
        raise DCVError(f"This user may not write the node '{name}'. Check the tags and the user.")
    return kind


def check_holds(kind: ua.VariantType, name: str, values: Array | None) -> None:
    """Refuse a type that would change one of the `values`, for which None stands for any."""
    if kind in FLOATS:
        return
    if values is not None and kind in _NUMBERS and not (values % 1).any():
        whole = {"SByte": "int8", "Byte": "uint8", "Boolean": "bool"}.get(kind.name, kind.name)
        if (values.astype("int64").astype(whole.lower()) == values).all():
            return
    raise DCVError(f"The node '{name}' is of the type {kind.name}; name a Float or Double.")


def _dimensions(value: Any, rank: int | None) -> int | None:
    """By the value, or else by the node's ValueRank; None if that leaves it open."""
    if value is not None:
        return np.ndim(np.array(value, object)) if isinstance(value, list) else 0
    return 0 if rank == ua.ValueRank.Scalar else rank if rank and rank > 0 else None
