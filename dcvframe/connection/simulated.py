"""A simulated plant as an OPC UA server on this machine, for trying a connection."""

import contextlib
import datetime
import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.sync import Server

from ..base.arrays import Array
from ..loop.accurate import Run, run_closed_loop
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.variables import move_range
from ..policy.arguments import Previews
from ..policy.decision import Decision
from ..policy.status import Status
from ..signals.ports import Ports, Signal
from ..signals.window import Window
from .rest import at_rest

# The values of a node `fault`. A FROZEN reading's time stamps stop too, and a STUCK one's go on.
# A BAD input refuses to be written, and a FROZEN or STUCK one does not move.
GOOD, BAD, FROZEN, STUCK = range(4)
_NAMESPACE = "urn:dcvframe:simulated"
_ENDLESS = 5000  # steps of a run on an infinite horizon
_WATCHDOG = 3  # periods for which the heartbeat may stand still
_READ_ONLY = ua.AccessLevel.CurrentRead.mask
_WRITABLE = _READ_ONLY | ua.AccessLevel.CurrentWrite.mask


class _StoppedError(Exception):
    pass


@dataclass
class SimulatedPlant:
    """In each period it shows the readings, and at the end applies the inputs that stand then.

    In auto that is the node u.NAME, and otherwise u.NAME.manual. The one that is not in use follows
    the other, so that a switch moves nothing. In auto, a heartbeat that has stopped sends the input
    back to where the run began.

    The coroutines run in the server's thread and never wait, so a client sees each change whole.
    """

    plant: Plant
    window: Window
    port: int
    period: float

    def __post_init__(self) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self.server, self._ports = Server(), Ports.of(self.plant)
        self.server.set_endpoint(self.endpoint)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        space = self.server.register_namespace(_NAMESPACE)
        folder = self.server.nodes.objects.add_folder(space, "Plant")
        values: dict[str, Any] = {"auto": True, "heartbeat": 0, "watchdog": _WATCHDOG, "batch": 0}
        for name in (f"y.{each.name}" for each in self._ports.measurements):
            values |= {name: np.nan, f"{name}.fault": GOOD, f"{name}.offset": 0.0}
        self._inputs = [f"u.{each.name}" for each in self._ports.inputs]
        for name, rest in zip(self._inputs, self.window.padding, strict=True):
            values |= {name + end: rest for end in ("", ".manual", ".applied")}
            values |= {f"{name}.auto": True, f"{name}.fault": GOOD}
        values |= {f"y.{name}.preview": [np.nan] for name, _ in self._ports.previews}
        values |= {f"p.{each.name}": float(each.value) for each in self._ports.parameters}
        self.nodes = {
            name: folder.add_variable(ua.NodeId(name, space), name, value)
            for name, value in values.items()
        }
        for node in self.nodes.values():
            node.set_writable()
        self.stop, self._due = threading.Event(), 0.0
        self._u, self._rest = np.array(self.window.padding), np.array(self.window.padding)
        self._parameters = np.array([float(each.value) for each in self._ports.parameters])
        # The periods since the heartbeat last changed; None while nobody is expected to beat.
        self._silence: int | None = None
        self._beat, self._batch = 0, 0
        # The parameters in the run's remaining steps: a view of the last of its disturbances.
        self._ahead: Array = np.empty((0, len(self._parameters)))

    @property
    def endpoint(self) -> str:
        return f"opc.tcp://127.0.0.1:{self.port}"

    def tags(self) -> dict[str, Any]:
        """For `dcvframe connect`."""

        def nodes(names: Iterable[str], pattern: str) -> dict[str, str]:
            return {name: f"nsu={_NAMESPACE};s={pattern.format(name)}" for name in names}

        def of(signals: Sequence[Signal], pattern: str) -> dict[str, str]:
            return nodes((each.name for each in signals), pattern)

        ports = self._ports
        return {
            "endpoint": self.endpoint,
            "period": self.period,
            "measurements": of(ports.measurements, "y.{}"),
            "previews": nodes(dict(ports.previews), "y.{}.preview"),
            "parameters": of(ports.parameters, "p.{}"),
            "inputs": of(ports.inputs, "u.{}"),
            "applied": of(ports.inputs, "u.{}.applied"),
            "input_auto": of(ports.inputs, "u.{}.auto"),
            **nodes(["auto", "heartbeat", "batch"], "{}"),
        }

    def begin(self, scenario: Scenario) -> Scenario:
        """Put the inputs that are in auto at their rest, and give the run that starts there.

        On an infinite horizon it goes on for long, with its disturbances and noise repeated.
        """
        times = -(-_ENDLESS // scenario.steps) if self.plant.horizon.kind == "infinite" else 1
        d, noise = (np.tile(each, (times, 1)) for each in (scenario.d, scenario.noise))
        self._ahead = d[:, d.shape[1] - len(self._parameters) :]
        self._ahead[:] = self._parameters
        run = Scenario(scenario.x0, d, noise)
        run, self._rest = at_rest(self.plant, run, np.array(self.window.padding))
        if self.plant.horizon.kind == "infinite":
            self.server.tloop.post(self._come_to_rest())
        return run

    def serve(self, scenarios: Iterable[Scenario], finished: Callable[[Run], None]) -> None:
        """One scenario after the other, until `stop` is set."""
        with contextlib.suppress(_StoppedError):
            for self._batch, scenario in enumerate(scenarios):
                run, self._due = self.begin(scenario), 0
                finished(run_closed_loop(self.plant, self, run))

    def close(self) -> None:
        """Stop the server, which would wait for ever on a client that reconnects meanwhile."""
        self.server.aio_obj.iserver.max_connections = 0
        self.server.stop()

    def reset(self) -> None:
        """As a controller, it leaves the inputs as they stand."""

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision:
        self.server.tloop.post(self._show(y, preview or {}))
        self.wait()
        if self.stop.is_set():
            raise _StoppedError
        self.server.tloop.post(self._take())
        return Decision(self._u.copy(), Status.ROOT, 0.0, filtered=False)

    def wait(self) -> None:
        """Until the end of the period."""
        self._due = (self._due or time.monotonic()) + self.period
        self.stop.wait(self._due - time.monotonic())

    async def _show(self, y: Array, preview: Previews) -> None:
        for each, value in zip(self._ports.measurements, y.tolist(), strict=False):
            name = f"y.{each.name}"
            last = await self.nodes[name].aio_obj.read_data_value(raise_on_bad_status=False)
            fault, value = (
                await self._get(f"{name}.fault"),
                value + await self._get(f"{name}.offset"),
            )
            if fault == STUCK and last.Value.Value is not None:
                value = last.Value.Value
            # The source's stamp is that of the last change, and the server adds its own.
            now = datetime.datetime.now(datetime.UTC)
            changed = last.SourceTimestamp if value == last.Value.Value else now
            code = ua.StatusCodes.BadSensorFailure if fault == BAD else ua.StatusCodes.Good
            shown = ua.DataValue(ua.Variant(value), ua.StatusCode(code), SourceTimestamp=changed)
            if fault != FROZEN:
                await self._set(name, shown)
        for name, values in preview.items():
            await self._set(f"y.{name}.preview", np.asarray(values).tolist())
        for name, value in zip(self._inputs, self._u.tolist(), strict=True):
            await self._set(f"{name}.applied", value)
            access = _READ_ONLY if await self._get(f"{name}.fault") == BAD else _WRITABLE
            level = ua.DataValue(ua.Variant(access, ua.VariantType.Byte))
            await self.nodes[name].aio_obj.write_attribute(ua.AttributeIds.AccessLevel, level)
        await self._set("batch", self._batch)

    async def _take(self) -> None:
        """The inputs and the parameters for the next interval."""
        is_alive = await self._hears_the_heartbeat()
        for row, (name, each) in enumerate(zip(self._inputs, self.plant.inputs, strict=True)):
            is_auto = await self._is_auto(name)
            source = f"{name}.manual" if not is_auto else name if is_alive else None
            if source:
                value = await self._number(source, self._u[row], each.bounds)
            else:
                moves = (-np.inf, np.inf) if each.values else move_range(each)
                value = self._u[row] + np.clip(self._rest[row] - self._u[row], *moves)
            if await self._get(f"{name}.fault") not in (FROZEN, STUCK):
                self._u[row] = value
            for follower in {name, f"{name}.manual"} - {source}:
                await self._set(follower, float(self._u[row]))
        for row, setting in enumerate(self._ports.parameters):
            value = await self._get(f"p.{setting.name}")
            if value is not None and setting.within[0] <= value <= setting.within[1]:
                self._parameters[row] = value
        self._ahead[:] = self._parameters
        self._ahead = self._ahead[1:]

    async def _hears_the_heartbeat(self) -> bool:
        """It is watched from its first beat, until the plant goes to manual."""
        beat, patience = await self._get("heartbeat"), await self._get("watchdog")
        if beat != self._beat:
            self._beat, self._silence = beat, 0
        elif self._silence is not None:
            self._silence = self._silence + 1 if await self._get("auto") else None
        return not patience or (self._silence or 0) <= patience

    async def _come_to_rest(self) -> None:
        for row, name in enumerate(self._inputs):
            if await self._is_auto(name):
                self._u[row] = self._rest[row]
                for end in ("", ".manual", ".applied"):
                    await self._set(name + end, float(self._rest[row]))

    async def _is_auto(self, name: str) -> bool:
        return bool(await self._get("auto") and await self._get(f"{name}.auto"))

    async def _number(self, name: str, last: float, bounds: tuple[float, float]) -> float:
        """The node's value within the bounds, or the `last` if a client has left it none."""
        value = await self._get(name)
        return last if value is None or np.isnan(value) else float(np.clip(value, *bounds))

    async def _get(self, name: str) -> Any:
        return (await self.nodes[name].aio_obj.read_data_value(False)).Value.Value

    async def _set(self, name: str, value: Any) -> None:
        await self.nodes[name].aio_obj.write_value(value)
