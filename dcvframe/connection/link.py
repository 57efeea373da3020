"""Reading and writing a policy's signals on an OPC UA server."""

import contextlib
import logging
import os
import time
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ..base.arrays import Array
from ..base.errors import DCVError
from ..policy.law import Law
from .supervisor import Reading
from .tags import KEY_PASSWORD, Tags

_STALE_AFTER = 3  # times the steps between a sensor's readings
_SESSION_MILLISECONDS = 60_000  # for which the server keeps one whose connection has broken
_BEATS = 100  # after which the heartbeat starts again, so that any integer holds it
_FLOATS = (ua.VariantType.Double, ua.VariantType.Float)
_NUMBERS = [ua.VariantType(each) for each in range(1, 12)]  # from Boolean to Double
_CLOCK = f"i={ua.ObjectIds.Server_ServerStatus_CurrentTime}"


class Link:
    """One connection. Its methods raise if that breaks, and a new `Link` is then needed."""

    def __init__(self, tags: Tags, law: Law) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it may quote what it sends
        self._tags, self._law, self._client = tags, law, Client(tags.endpoint)
        self._client.name, self._client.session_timeout = "dcvframe", _SESSION_MILLISECONDS
        self._inputs = [tags.inputs[each.name] for each in law.ports.inputs]
        self._applied = [tags.applied.get(e.name, tags.inputs[e.name]) for e in law.ports.inputs]
        read = *tags.measurements.values(), *self._applied, *tags.previews.values()
        self._read = [*read, *filter(None, (tags.auto, tags.batch)), _CLOCK]
        self._written = [*self._inputs, *filter(None, [tags.heartbeat])]
        self._ids = {name: _node_id(name) for name in (*self._read, *self._written)}
        self._seen: dict[str, tuple[Any, float]] = {}
        self._types: dict[str, ua.VariantType] = {}

    async def open(self, *, writes: bool) -> None:
        """Raises `DCVError` for a node that cannot serve."""
        await self._secure()
        await self._client.connect()
        for name, value in (await self._values(list(self._ids))).items():
            code = value.StatusCode.name if value.StatusCode else ""
            if code.startswith(("BadNodeId", "BadAttributeId", "BadUserAccess", "BadNotReadable")):
                raise DCVError(f"The node '{name}' cannot be read ({code}). Check the tags.")
        for name in self._written * writes:
            node = self._client.get_node(self._ids[name])
            self._types[name] = await node.read_data_type_as_variant_type()
            if ua.AccessLevel.CurrentWrite not in await node.get_user_access_level():
                raise DCVError(f"This user may not write the node '{name}'.")
            if self._types[name] not in (_NUMBERS if self._is_whole(name) else _FLOATS):
                kind = self._types[name].name
                raise DCVError(f"The node '{name}' is of the type {kind}; name a Float or Double.")

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            await self._client.disconnect()

    async def read(self) -> Reading:
        """In one request."""
        tags, law, values = self._tags, self._law, await self._values(self._read)
        now, y = _good(values[_CLOCK]), []
        every = law.observer.sensors[:, 1] if law.observer else [1] * len(tags.measurements)
        for signal, steps in zip(law.ports.measurements, every, strict=True):
            value = values[tags.measurements[signal.name]]
            limit = tags.max_age.get(signal.name, _STALE_AFTER * steps * (tags.period or 0))
            stale = self._age(signal.name, value, now) > (limit or np.inf)
            y.append(np.nan if stale else _number(_good(value)))
        auto = _number(_good(values[tags.auto])) if tags.auto else 1
        return Reading(
            np.array(y),
            np.array([_number(_good(values[name])) for name in self._applied]),
            None if np.isnan(auto) else bool(auto),
            _good(values[tags.batch]) if tags.batch else None,
            _previews({name: _good(values[node]) for name, node in tags.previews.items()}),
        )

    async def write(self, u: Array, towards: Array) -> str:
        """Says what the server refused. A value is rounded `towards` another, which is allowed."""
        values = {}
        for name, value, other in zip(self._inputs, u.tolist(), towards.tolist(), strict=True):
            single = np.float32(value)
            if (float(single) - value) * (other - value) < 0 and not self._is_whole(name):
                single = np.nextafter(single, np.float32(np.copysign(np.inf, other - value)))
            values[name] = float(single) if self._types[name] is ua.VariantType.Float else value
        return await self._write(values)

    async def beat(self, step: int) -> str:
        name = self._tags.heartbeat
        if not name:
            return ""
        beats = 2 if self._types[name] is ua.VariantType.Boolean else _BEATS
        return await self._write({name: step % beats})

    def _age(self, name: str, value: ua.DataValue, now: Any) -> float:
        """By the server's clock when it was first seen, and from then on by this machine's."""
        if not (taken := value.SourceTimestamp or value.ServerTimestamp):
            return 0
        if self._seen.get(name, (None,))[0] != taken:
            age = max(0, (now - taken).total_seconds()) if now else 0
            self._seen[name] = taken, time.monotonic() - age
        return time.monotonic() - self._seen[name][1]

    async def _write(self, values: Mapping[str, float]) -> str:
        def typed(name: str) -> ua.DataValue:
            kind, value = self._types[name], values[name]
            plain = float if kind in _FLOATS else bool if kind is ua.VariantType.Boolean else round
            # Many servers refuse a status or a time with the value.
            return ua.DataValue(ua.Variant(plain(value), kind), StatusCode=None)

        ids = [self._ids[name] for name in values]
        codes = await self._client.uaclient.write_attributes(ids, list(map(typed, values)))
        refused = (
            f"'{n}' ({c.name})" for n, c in zip(values, codes, strict=True) if not c.is_good()
        )
        return next((f"the server refuses to write {each}" for each in refused), "")

    async def _values(self, names: list[str]) -> dict[str, ua.DataValue]:
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [ua.ReadValueId(self._ids[n], ua.AttributeIds.Value) for n in names]
        return dict(zip(names, await self._client.uaclient.read(request), strict=True))

    def _is_whole(self, name: str) -> bool:
        """Whether all that is written to the node is a whole number."""
        if name not in self._inputs:
            return True
        switching, row = self._law.switching, self._inputs.index(name)
        return bool(switching and switching.dwell[row] and not (switching.values[row] % 1).any())

    async def _secure(self) -> None:
        own, client = self._tags.security, self._client
        if own.user:
            client.set_user(own.user)
            client.set_password(own.password())
        if not (own.certificate and own.private_key):
            return
        try:
            # A server expects the name that the certificate gives.
            extensions = (await uacrypto.load_certificate(own.certificate)).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{own.policy}"),
                own.certificate,
                own.private_key,
                os.environ.get(KEY_PASSWORD),
                str(own.server_certificate),
                getattr(ua.MessageSecurityMode, own.mode),
            )
        except (ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
            raise DCVError(
                f"The certificates cannot be used ({error}). Give .der or .pem files, one with an "
                f"application URI, and set {KEY_PASSWORD} only if the key has a password."
            ) from None


def _node_id(name: str) -> ua.NodeId:
    try:
        return ua.NodeId.from_string(name)
    except ua.UaError as error:
        raise DCVError(f"'{name}' is no node's id, such as ns=2;s=Level or ns=3;i=7.") from error


def _good(value: ua.DataValue) -> Any:
    """None if its quality is bad or uncertain."""
    is_good = not value.StatusCode or value.StatusCode.is_good()
    return value.Value.Value if is_good and value.Value else None


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) and np.isfinite(float(value)) else np.nan


def _previews(values: Mapping[str, Any]) -> dict[str, Array]:
    """One that is bad is left out, so that the present value holds."""
    lists = {n: np.array([*map(_number, v)]) for n, v in values.items() if isinstance(v, list)}
    return {name: each for name, each in lists.items() if np.isfinite(each).all()}
