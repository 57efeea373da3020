"""Reading and writing a policy's signals on an OPC UA server."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from ..policy.law import Law
from .input_limits import InputLimits
from .nodes import FLOATS, check_holds, checked_type, located, parsed
from .supervisor import Reading, intervals
from .tags import KEY_PASSWORD, Role, Tags, check_roles

_STALE_AFTER = 3  # times the steps between a sensor's readings
_LEAST_TIMEOUT = 4.0  # seconds, however short the period
_LEAST_SESSION = 60.0  # seconds for which the server keeps one whose connection has broken
_NEVER = 1e9  # seconds
_BEATS = 100  # after which the heartbeat starts again, so that any integer holds it
_AUTO, _BATCH, _CLOCK, _HEARTBEAT = map(Role, ("auto", "batch", "clock", "heartbeat"))


class Link:
    """Its methods raise if the connection breaks. It must then be closed, and opened again.

    In an array of inputs, NaN stands for one that is not to be written.
    """

    def __init__(self, tags: Tags, law: Law) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it may quote what it sends
        self._tags, self._law, self._limits = tags, law, InputLimits.of(law)
        self._inputs = [Role("inputs", each.name) for each in law.ports.inputs]
        self._applied = [
            Role("applied", each.name) if each.name in tags.applied else each
            for each in self._inputs
        ]
        self._names = tags.nodes
        for name in self._names.values():
            parsed(name)
        unread = {*self._inputs, _HEARTBEAT}.difference(self._applied)
        self._read = [*(role for role in self._names if role not in unread), _CLOCK]
        self._first_namespaces: list[str] = []
        self._seen: dict[str, tuple[Any, float]] = {}
        self._types: dict[Role, ua.VariantType] = {}
        self._refused: set[Role] = set()
        self._beats = 0
        self._client: Any = None
        self._keeping_alive: asyncio.Task[None] | None = None

    async def open(self, *, writes: bool) -> None:
        """Raises `DCVError` for a node that cannot serve."""
        timeout = max(_LEAST_TIMEOUT, cast(float, self._tags.period))
        # asyncua's own watchdog would drop the link after a stall that a slow plant can bear.
        self._client = client = Client(self._tags.endpoint, timeout, watchdog_intervall=_NEVER)
        client.name, client.session_timeout = "dcvframe", 1000 * max(_LEAST_SESSION, 3 * timeout)
        await self._secure()
        await client.connect()
        now = await client.get_namespace_array()
        first = self._first_namespaces or now
        check_roles(self._tags, lambda name: located(name, first, now))
        self._ids = {role: located(name, first, now) for role, name in self._names.items()}
        self._ids[_CLOCK] = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
        for role, name in self._names.items():
            written = writes and (role in self._inputs or role == _HEARTBEAT)
            # Later on, a node that is locked must not keep the others from their fallback values.
            self._types[role] = kind = await checked_type(
                client.get_node(self._ids[role]),
                name,
                role,
                written=written and not self._first_namespaces,
            )
            if written:
                check_holds(kind, name, self._all_values(role))
        self._first_namespaces = first
        self._keeping_alive = asyncio.create_task(self._keep_alive())

    async def close(self) -> None:
        if self._keeping_alive:
            self._keeping_alive.cancel()
        with contextlib.suppress(Exception):
            await self._client.disconnect()

    async def read(self) -> Reading:
        """In one request."""
        tags, law, values = self._tags, self._law, await self._values(self._read)
        good = {role: _good(value) for role, value in values.items()}

        def section(key: str) -> dict[str, Any]:
            return {role.name: value for role, value in good.items() if role.key == key}

        y = []
        for signal, steps in zip(law.ports.measurements, intervals(law), strict=True):
            role = Role("measurements", signal.name)
            limit = tags.max_age.get(signal.name, _STALE_AFTER * steps * cast(float, tags.period))
            stale = self._age(signal.name, values[role], good[_CLOCK]) > (limit or np.inf)
            y.append(np.nan if stale else _number(good[role]))
        own = section("input_auto")
        return Reading(
            np.array(y),
            np.array([_number(good[role]) for role in self._applied]),
            _switch(good.get(_AUTO, True)),
            good.get(_BATCH),
            _previews(section("previews")),
            {name: _switch(value) for name, value in own.items()},
            {name: _number(value) for name, value in section("parameters").items()},
        )

    async def write_all(self, u: Array, before: Array) -> str:
        """Write the inputs and the heartbeat, or else none of them. Says what was refused.

        A request can succeed in part (OPC UA Part 4, 5.10.4), and the inputs that it has moved then
        get their values from `before`. What was refused last time goes first, so that the other
        inputs do not go to and fro while that lasts.
        """
        inputs, old = self._rounded(u, before), self._rounded(before, before)
        values = inputs | self._next_beat()
        ahead = [role for role in values if role in self._refused]
        turns = ahead, [role for role in inputs if role not in ahead], values.keys() - inputs.keys()
        done: list[Role] = []
        for turn in turns:
            refused = await self._write({role: values[role] for role in turn if role not in done})
            done += [role for role in turn if role not in refused]
            if refused:
                self._refused = set(refused)
                kept = await self._write({role: old[role] for role in done if role in inputs})
                return self._refusal(refused | kept)
        self._refused.clear()
        self._beats += 1
        return ""

    async def write_each(self, u: Array, before: Array) -> Mask:
        """Write those of the inputs that the server takes. Gives which it has refused."""
        refused = await self._write(self._rounded(u, before))
        return np.array([role in refused for role in self._inputs])

    def _rounded(self, u: Array, before: Array) -> dict[Role, float]:
        """A Float is rounded to the side on which it keeps the bounds and the limit on moves."""
        values, inner = {}, self._limits.inner(np.where(np.isnan(before), u, before)).tolist()
        for role, value, other in zip(self._inputs, u.tolist(), inner, strict=True):
            single = np.float32(value)
            if (float(single) - value) * (other - value) < 0:
                single = np.nextafter(single, np.float32(np.copysign(np.inf, other - value)))
            if not np.isnan(value):
                values[role] = float(single) if self._types[role] is ua.VariantType.Float else value
        return values

    def _next_beat(self) -> dict[Role, float]:
        if _HEARTBEAT not in self._names:
            return {}
        beats = 2 if self._types[_HEARTBEAT] is ua.VariantType.Boolean else _BEATS
        return {_HEARTBEAT: (self._beats + 1) % beats}

    def _all_values(self, role: Role) -> Array | None:
        """All that may be written to the node, or None if that is a whole range."""
        if role == _HEARTBEAT:
            return np.arange(2.0)
        index = self._inputs.index(role)
        return None if self._limits.ranged[index] else self._limits.values[index]

    def _age(self, name: str, value: ua.DataValue, now: Any) -> float:
        """By the server's clock when it was first seen, and from then on by this machine's.

        The source's stamp is that of the last change, and the server's that of the last time it
        knew the value to be right (OPC UA Part 4, 7.11). So the later one counts.
        """
        if not (
            stamps := [each for each in (value.SourceTimestamp, value.ServerTimestamp) if each]
        ):
            return 0
        if self._seen.get(name, (None,))[0] != stamps:
            age = max(0, (now - max(stamps)).total_seconds()) if now else 0
            self._seen[name] = stamps, time.monotonic() - age
        return time.monotonic() - self._seen[name][1]

    async def _write(self, values: Mapping[Role, float]) -> dict[Role, str]:
        """Gives the server's reason for each that it refused."""

        def typed(role: Role) -> ua.DataValue:
            kind, value = self._types[role], values[role]
            plain = float if kind in FLOATS else bool if kind is ua.VariantType.Boolean else round
            # Many servers refuse a status or a time with the value.
            return ua.DataValue(ua.Variant(plain(value), kind), StatusCode=None)

        if not values:
            return {}
        ids = [self._ids[role] for role in values]
        codes = await self._client.uaclient.write_attributes(ids, list(map(typed, values)))
        return {r: code.name for r, code in zip(values, codes, strict=True) if not code.is_good()}

    def _refusal(self, refused: Mapping[Role, str]) -> str:
        listed = ", ".join(f"'{self._names[role]}' ({code})" for role, code in refused.items())
        return f"the server refuses to write {listed}"

    async def _values(self, roles: list[Role]) -> dict[Role, ua.DataValue]:
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [ua.ReadValueId(self._ids[r], ua.AttributeIds.Value) for r in roles]
        return dict(zip(roles, await self._client.uaclient.read(request), strict=True))

    async def _keep_alive(self) -> None:
        """A server may grant a session that is shorter than the period. Failures show in a step."""
        while True:
            await asyncio.sleep((self._client.session_timeout / 1000 or _LEAST_SESSION) / 4)
            with contextlib.suppress(Exception):
                await self._values([_CLOCK])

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


def _good(value: ua.DataValue) -> Any:
    """None if its quality is bad or uncertain."""
    is_good = not value.StatusCode or value.StatusCode.is_good()
    return value.Value.Value if is_good and value.Value else None


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) and np.isfinite(float(value)) else np.nan


def _switch(value: Any) -> bool | None:
    return None if np.isnan(_number(value)) else bool(value)


def _previews(values: Mapping[str, Any]) -> dict[str, Array]:
    """One that is bad is left out, so that the present value holds."""
    lists = {n: np.array([*map(_number, v)]) for n, v in values.items() if isinstance(v, list)}
    return {name: each for name, each in lists.items() if np.isfinite(each).all()}
