"""A simulated plant's server in this process, on 127.0.0.1, with a record of what clients write."""

import asyncio
import contextlib
import csv
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml
from asyncua.common.callback import CallbackType

from dcvframe.connection.log import Log
from dcvframe.connection.session import Session
from dcvframe.connection.simulated import SimulatedPlant
from dcvframe.connection.tags import read_tags


class Served(SimulatedPlant):
    """`writes` has the node's name and value of each accepted write, and `runs` each finished run.

    `history` has the readings and inputs of each step. Before step k, `script[k]` sets nodes.
    """

    def __post_init__(self):
        super().__post_init__()
        self.writes, self.runs, self.history, self.script = [], [], [], {}

        def note(event, _):
            for each, code in zip(
                event.request_params.NodesToWrite, event.response_params, strict=True
            ):
                if event.is_external and code.is_good():
                    self.writes.append((each.NodeId.Identifier, each.Value.Value.Value))

        self.server.aio_obj.subscribe_server_callback(CallbackType.PostWrite, note)

    def step(self, y, *, preview=None):
        for name, value in self.script.get(len(self.history), {}).items():
            self.nodes[name].write_value(value)
        before = len(self.writes)
        decision = super().step(y, preview=preview)
        self.history.append((y, decision.u, dict(self.writes[before:])))
        return decision

    @contextlib.contextmanager
    def running(self, scenarios):
        thread = threading.Thread(target=self.serve, args=(scenarios, self.runs.append))
        try:
            self.server.start()
            thread.start()
            yield self
        finally:
            self.stop.set()
            if thread.is_alive():
                thread.join()
            self.close()


def cut_connections(served):
    """As a network does that fails for a moment."""

    async def cut():
        for transport in list(served.server.aio_obj.iserver.asyncio_transports):
            transport.abort()

    served.server.tloop.post(cut())


def write_tags(served, **changes):
    Path("tags.yaml").write_text(yaml.safe_dump(served.tags() | changes))
    return Path("tags.yaml")


@contextlib.contextmanager
def connected(policy, tags, *, writes=True):
    """A session in a thread of its own, which logs to log.csv."""
    session, done = Session(policy, read_tags(tags, policy.ports), writes=writes), threading.Event()

    async def run():
        await session.open()
        task = asyncio.create_task(session.run(Log(Path("log.csv"), policy), None))
        await asyncio.to_thread(done.wait)
        assert not task.done(), task.exception()
        session.stop()
        await task
        await session.close()

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(asyncio.run, run())
        try:
            yield
        finally:
            done.set()
            result.result()


def logged(name="log.csv"):
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
