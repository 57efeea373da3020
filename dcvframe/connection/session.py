"""Stepping a policy against a server, on time and through broken connections."""

import asyncio
import logging
import time
from typing import cast

from ..base.errors import DCVError
from ..policy.policy import Policy
from .link import Link
from .log import Log
from .supervisor import Order, Supervisor
from .tags import Tags

_IN_TIME = 0.8  # of the period, within which a step must have its readings
_RETRY_SECONDS, _MOST_BRIDGED = 1.0, 10_000


class Session:
    """Step k is due k periods after the first, however long any other took."""

    def __init__(self, policy: Policy, tags: Tags, *, writes: bool) -> None:
        self._policy, self._tags, self._writes = policy, tags, writes
        self._supervisor = Supervisor(policy, writes=writes, ramp=tags.ramp, max_lost=tags.max_lost)
        self._period, self._said = cast(float, tags.period), ""
        self._link: Link | None = None
        self._reconnecting: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """The first connection must succeed, so that a mistake in the tags shows at once."""
        if self._tags.security.user and not self._tags.security.certificate:
            self._say("Without certificates the connection is not encrypted, nor the server known.")
        try:
            self._link = await self._opened()
        except DCVError:
            raise
        except Exception as error:
            raise DCVError(
                f"Cannot connect to {self._tags.endpoint}: {_reason(error)}. Check the endpoint, "
                "the user, and that the server trusts the certificate."
            ) from None

    async def close(self) -> None:
        if self._reconnecting:
            self._reconnecting.cancel()
        if self._link:
            await self._link.close()

    async def run(self, log: Log, steps: int | None) -> None:
        started, step = time.monotonic(), 0
        while steps is None or step < steps:
            await asyncio.sleep(started + step * self._period - time.monotonic())
            due = int((time.monotonic() - started) / self._period + 1 - _IN_TIME)
            for _ in range(min(due - step, _MOST_BRIDGED)):
                self._supervisor.skip()
                self._say("Not in control: a step was missed.")
            if due <= step:
                await self._step(step, started + (step + _IN_TIME) * self._period, log)
            step = max(step + 1, due)

    async def _step(self, step: int, deadline: float, log: Log) -> None:
        if not (link := self._link):
            return self._supervisor.skip()
        try:
            reading = await link.read()
        except Exception as error:
            self._supervisor.skip()
            return self._reconnect(link, error)
        order = self._supervisor.step(reading)
        obstacle = order.obstacle or "the readings came too late" * (time.monotonic() > deadline)
        try:
            if order.u is not None and not obstacle:
                obstacle = await link.write(order.u, self._supervisor.allowed(reading.applied))
            if self._writes and not obstacle:
                obstacle = await link.beat(step)
        except Exception as error:
            self._supervisor.interrupt()
            return self._reconnect(link, error)
        if obstacle:
            self._supervisor.interrupt()
            order = Order(order.decision, obstacle=obstacle)
        idle = "In manual." if self._writes else "Watching. Nothing is written without --write."
        state = "In control." if order.controls else idle
        self._say(f"Not in control: {obstacle}." if obstacle else state)
        return log.add(step, reading, order)

    async def _opened(self) -> Link:
        link = Link(self._tags, self._policy.law)
        try:
            await link.open(writes=self._writes)
        except BaseException:
            await link.close()
            raise
        return link

    def _reconnect(self, broken: Link, error: Exception) -> None:
        async def keep_trying() -> None:
            await broken.close()
            while not self._link:
                try:
                    self._link = await self._opened()
                except Exception as error:  # a server that is starting may still lack its nodes
                    self._say(f"Cannot reconnect yet: {_reason(error)}.")
                    await asyncio.sleep(min(_RETRY_SECONDS, self._period))

        self._say(f"Not in control: the connection is lost ({_reason(error)}).")
        self._link, self._reconnecting = None, asyncio.create_task(keep_trying())

    def _say(self, text: str) -> None:
        if text != self._said:
            logging.getLogger("dcvframe").warning("%s %s", time.strftime("%F %T"), text)
        self._said = text


def _reason(error: Exception) -> str:
    return str(error).rstrip(".") or type(error).__name__
