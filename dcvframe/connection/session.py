"""Stepping a policy against a server, on time and through broken connections."""

import asyncio
import base64
import contextlib
import time
from pathlib import Path
from typing import cast

import numpy as np

from ..base.errors import DCVError
from ..policy.policy import Policy
from .link import Link
from .log import Log
from .messages import Messages, left_to_itself, listed, warning_of
from .saved_state import SavedState, check_place, read_state, write_state
from .supervisor import Order, Reading, Supervisor, counts_a_batch
from .tags import Tags

_IN_TIME = 0.8  # of the period, within which a step must have its readings
_RETRY_SECONDS = 1.0


class Session:
    """Step k is due k periods after the first, however long any other took."""

    def __init__(self, policy: Policy, tags: Tags, *, writes: bool) -> None:
        self._policy, self._tags, self._writes = policy, tags, writes
        self._supervisor = Supervisor(
            policy,
            writes=writes,
            ramp=tags.ramp,
            max_lost=tags.max_lost,
            fallback=tags.fallback,
            is_protected=not tags.unprotected,
        )
        self._link, self._is_connected = Link(tags, policy.law), False
        self._period, self._state = cast(float, tags.period), cast(Path, tags.state)
        check_place(self._state)
        self._say, self._stopped = Messages().say, asyncio.Event()
        self._started, self._step = 0.0, 0
        self._reconnecting: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """The first connection must succeed, so that a mistake in the tags shows at once."""
        self._warn_of_the_tags()
        try:
            await self._connect()
        except DCVError:
            raise
        except Exception as error:
            raise DCVError(
                f"Cannot connect to {self._tags.endpoint}: {_reason(error)}. Check the endpoint, "
                "the user, and that the server trusts the certificate."
            ) from None
        self._started = time.monotonic() + self._resume()

    async def close(self) -> None:
        if self._reconnecting:
            self._reconnecting.cancel()
        await self._link.close()

    def stop(self) -> None:
        """Have `run` hand the plant over, and end."""
        self._stopped.set()

    async def run(self, log: Log, steps: int | None) -> None:
        """Also after an error of its own, it leaves the inputs at their fallback values."""
        try:
            while steps is None or self._step < steps:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopped.wait(), self._due - time.monotonic())
                if self._stopped.is_set():
                    break
                if not self._skip_until(time.monotonic() + (1 - _IN_TIME) * self._period):
                    await self.step(log)
                elif self._is_connected:
                    self._out_of_control("a step was missed")
        except Exception:
            await self._hand_over()
            raise
        await self._hand_over()

    async def step(self, log: Log) -> None:
        """The next step, now."""
        deadline = self._due + _IN_TIME * self._period
        if reading := await self._read(deadline):
            self._skip_until(time.monotonic())  # after a stall, the readings are of a later step
            order = self._supervisor.step(reading)
            if time.monotonic() > deadline and not order.obstacle:
                order = self._supervisor.withdraw(order, "the readings came too late")
            order = await self._carry_out(order)
            self._say("warning", warning_of(order), alarm=True)
            self._say("log", log.add(self._step, reading, order))
            self._save()
        else:
            self._supervisor.skip()
        self._step += 1

    @property
    def _due(self) -> float:
        return self._started + self._step * self._period

    def _skip_until(self, moment: float) -> bool:
        """Says whether there were steps whose whole period lies before that moment."""
        if (missed := int((moment - self._due) / self._period)) > 0:
            self._supervisor.skip(missed)
            self._step += missed
        return missed > 0

    async def _read(self, deadline: float) -> Reading | None:
        """A connection that broke between two steps has until the deadline to come back."""
        for _ in range(2):
            while self._reconnecting and not self._is_connected:
                if self._stopped.is_set() or (left := deadline - time.monotonic()) <= 0:
                    return None
                await asyncio.wait([self._reconnecting], timeout=min(left, _RETRY_SECONDS))
            reading = asyncio.ensure_future(self._link.read())
            try:
                if not (await asyncio.wait([reading], timeout=deadline - time.monotonic()))[0]:
                    self._out_of_control("the readings came too late")
                return await reading
            except Exception as error:
                self._reconnect(error)
        return None

    async def _carry_out(self, order: Order) -> Order:
        """Gives the order as it came to be."""
        supervisor = self._supervisor
        try:
            if not order.obstacle:
                if self._writes and (refusal := await self._link.write_all(order.u, order.before)):
                    order = supervisor.withdraw(order, refusal)
                else:
                    supervisor.confirm()
            if order.obstacle and order.writes:
                unwritten = await self._link.write_each(order.u, order.before)
                order = supervisor.without(order, unwritten)
        except Exception as error:
            self._reconnect(error)
            return Order(order.decision, np.nan * order.u, order.before, _reason(error))
        if order.obstacle:
            self._out_of_control(order.obstacle, order)
        elif order.controls:
            manual = listed(np.array(supervisor.limits.names)[~supervisor.auto])
            self._say("control", f"In control{manual and f', with {manual} in manual'}.")
        else:
            watching = "Watching. Nothing is written without --write."
            self._say("control", "In manual." if self._writes else watching)
        return order

    async def _hand_over(self) -> None:
        """Bring the inputs that are in auto to their fallback values, within the limits."""
        supervisor = self._supervisor
        owed = supervisor.auto & ~np.isnan(supervisor.fallback) & self._writes
        left, wait = owed, self._due - time.monotonic()
        steps = int(supervisor.limits.steps_to_cross()[owed].max(initial=0))
        if steps:
            self._say("control", "Ending, once the inputs have moved to their fallback values.")
        with contextlib.suppress(Exception):  # the last words say how far it got
            for _ in range(steps + 1):
                if not (left.any() and self._is_connected):
                    break
                await asyncio.sleep(wait if steps else 0)
                order = supervisor.give_up(await self._link.read(), "it is ending")
                unwritten = await self._link.write_each(order.u, order.before)
                order = supervisor.without(order, unwritten)
                left, wait = owed & supervisor.auto & (order.u != supervisor.fallback), self._period
        if self._writes:
            done, auto = owed & ~left, supervisor.auto
            outcome = left_to_itself(supervisor.limits.names, auto & done, auto & ~done)
            self._say("control", f"Ended.{outcome}")

    def _out_of_control(self, obstacle: str, order: Order | None = None) -> None:
        auto = self._supervisor.auto & self._writes
        falling = auto & (~np.isnan(order.u) if order else False)
        outcome = left_to_itself(self._supervisor.limits.names, falling, auto & ~falling)
        self._say("control", f"Not in control: {obstacle}.{outcome}", alarm=True)

    async def _connect(self) -> None:
        try:
            await self._link.open(writes=self._writes)
        except BaseException:
            await self._link.close()
            raise
        self._is_connected = True

    def _reconnect(self, error: Exception) -> None:
        async def keep_trying() -> None:
            await self._link.close()
            while not self._is_connected:
                try:
                    await self._connect()
                except Exception as error:  # a server that is starting may still lack its nodes
                    self._out_of_control(f"it cannot reconnect yet ({_reason(error)})")
                    await asyncio.sleep(min(_RETRY_SECONDS, self._period))

        self._supervisor.interrupt()
        self._out_of_control(f"the connection is lost ({_reason(error)})")
        self._is_connected, self._reconnecting = False, asyncio.create_task(keep_trying())

    def _warn_of_the_tags(self) -> None:
        tags = self._tags
        if tags.security.user and not tags.security.certificate:
            text = "Without certificates the connection is not encrypted, nor the server known."
            self._say("security", text)
        if self._writes and (bare := tags.unprotected):
            self._say(
                "tags",
                f"WARNING: THE PLANT IS NOT PROTECTED. If control stops, the last value stays on "
                f"{listed(bare)}, and the plant is not told. Add a `heartbeat` that the plant "
                "watches, and `fallback` values, to the tags.",
            )

    def _resume(self) -> float:
        """Restore any saved state. Gives the seconds until the next step of its schedule."""
        try:
            saved, now = read_state(self._state), time.time()
            if (saved.endpoint, saved.period) != (self._tags.endpoint, self._period):
                raise DCVError("It is of another server or period.")
            if saved.time > now:
                raise DCVError("The clock has been set back since.")
            if counts_a_batch(self._policy.law) and not self._tags.batch:
                raise DCVError("Without `batch` in the tags, it may be of another batch.")
            steps = saved.steps_until(now)
            self._supervisor.resume(saved.policy_state, saved.batch, steps - 1)
        except FileNotFoundError:
            return 0
        except (OSError, DCVError) as error:
            self._say("state", f"Starting afresh, and not from '{self._state}'. {error}")
            return 0
        # A parameter with no node has its declared value, which a new design may have changed.
        fixed = (p for p in self._policy.ports.parameters if p.name not in self._tags.parameters)
        self._policy.set(**{each.name: each.value for each in fixed})
        wait = saved.time + steps * self._period - now
        self._say("state", f"Resuming from '{self._state}'. The next step is in {wait:.1f} s.")
        return wait

    def _save(self) -> None:
        supervisor, late = self._supervisor, max(0, time.monotonic() - self._due)
        if supervisor.missed:  # then the file has what the policy last knew
            return
        policy = base64.b64encode(self._policy.state()).decode()
        tags, due = self._tags, time.time() - late
        try:
            write_state(
                self._state, SavedState(tags.endpoint, self._period, due, supervisor.batch, policy)
            )
        except OSError as error:
            text = f"The state cannot be saved as '{self._state}' ({error.strerror})."
            self._say("state", f"{text} Control goes on.")
        else:
            self._say("state", "")


def _reason(error: Exception) -> str:
    return str(error).rstrip(".") or type(error).__name__
