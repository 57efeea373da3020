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
from ..policy.arguments import Previews
from ..policy.policy import Decision
from ..policy.status import Status
from ..signals.ports import Ports
from ..signals.window import Window

GOOD, BAD, FROZEN = range(3)  # the values of a measurement's node `fault`
_ENDLESS = 5000  # steps of a run on an infinite horizon


class _StoppedError(Exception):
    pass


@dataclass
class SimulatedPlant:
    """In each period it shows the readings, and at the end applies the inputs that stand then.

    In `auto` those are the nodes NAME, and otherwise the nodes NAME.manual, which follow them.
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
        self._space = self.server.register_namespace("urn:dcvframe:simulated")
        folder = self.server.nodes.objects.add_folder(self._space, "Plant")
        values: dict[str, Any] = {"auto": True, "heartbeat": 0, "batch": 0}
        for each in self._ports.measurements:
            values |= {f"y.{each.name}": np.nan, f"y.{each.name}.fault": GOOD}
        for each, rest in zip(self._ports.inputs, self.window.padding, strict=True):
            values |= {f"u.{each.name}{end}": rest for end in ("", ".manual", ".applied")}
        values |= {f"y.{name}.preview": [np.nan] for name, _ in self._ports.previews}
        self.nodes = {
            name: folder.add_variable(ua.NodeId(name, self._space), name, value)
            for name, value in values.items()
        }
        for node in self.nodes.values():
            node.set_writable()
        self.stop, self._due = threading.Event(), 0.0

    @property
    def endpoint(self) -> str:
        return f"opc.tcp://127.0.0.1:{self.port}"

    def tags(self) -> dict[str, Any]:
        """For `dcvframe connect`."""

        def nodes(names: Sequence[str], pattern: str) -> dict[str, str]:
            return {name: f"ns={self._space};s={pattern.format(name)}" for name in names}

        ports = self._ports
        reads, sets = ([each.name for each in side] for side in (ports.measurements, ports.inputs))
        return {
            "endpoint": self.endpoint,
            "period": self.period,
            "measurements": nodes(reads, "y.{}"),
            "previews": nodes([name for name, _ in ports.previews], "y.{}.preview"),
            "inputs": nodes(sets, "u.{}"),
            "applied": nodes(sets, "u.{}.applied"),
            **nodes(["auto", "heartbeat", "batch"], "{}"),
        }

    def serve(self, scenarios: Iterable[Scenario], finished: Callable[[Run], None]) -> None:
        """One scenario after the other, until `stop` is set."""
        self._due = time.monotonic()
        with contextlib.suppress(_StoppedError):
            for batch, scenario in enumerate(scenarios):
                self.nodes["batch"].write_value(batch)
                finished(run_closed_loop(self.plant, self, self._lengthened(scenario)))

    def reset(self) -> None:
        """As a controller, it leaves the inputs as they stand."""

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision:
        now, nodes = datetime.datetime.now(datetime.UTC), self.nodes
        for each, value in zip(self._ports.measurements, y.tolist(), strict=True):
            if (fault := nodes[f"y.{each.name}.fault"].read_value()) != FROZEN:
                code = ua.StatusCodes.BadSensorFailure if fault == BAD else ua.StatusCodes.Good
                shown = ua.DataValue(ua.Variant(value), ua.StatusCode(code), SourceTimestamp=now)
                nodes[f"y.{each.name}"].write_value(shown)
        for name, values in (preview or {}).items():
            nodes[f"y.{name}.preview"].write_value(np.asarray(values).tolist())
        self._due += self.period
        if self.stop.wait(self._due - time.monotonic()):
            raise _StoppedError
        source, u = "" if nodes["auto"].read_value() else ".manual", []
        for name in (f"u.{each.name}" for each in self._ports.inputs):
            u.append(float(nodes[name + source].read_value()))
            for follower in (".applied",) if source else (".applied", ".manual"):
                nodes[name + follower].write_value(u[-1])
        return Decision(np.array(u), Status.ROOT, 0.0, filtered=False)

    def _lengthened(self, scenario: Scenario) -> Scenario:
        """A plant on an infinite horizon goes on, with its disturbances and noise repeated."""
        times = -(-_ENDLESS // scenario.steps) if self.plant.horizon.kind == "infinite" else 1
        return Scenario(
            scenario.x0, *(np.tile(a, (times, 1)) for a in (scenario.d, scenario.noise))
        )
