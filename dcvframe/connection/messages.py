"""What `connect` tells the person who runs it."""

import logging
import time
from collections.abc import Iterable

import numpy as np

from ..base.arrays import Mask
from ..policy.status import Status
from .supervisor import Order

_REMINDER_SECONDS = 60.0


class Messages:
    """Says each change on a topic once, on standard error, and repeats an alarm that lasts."""

    def __init__(self) -> None:
        self._said: dict[str, tuple[str, float]] = {}

    def say(self, topic: str, text: str, *, alarm: bool = False) -> None:
        """With no text, the topic is over."""
        last, when = self._said.get(topic, ("", 0.0))
        if text != last or (alarm and time.monotonic() > when + _REMINDER_SECONDS):
            self._said[topic] = text, time.monotonic()
            if text:
                logging.getLogger("dcvframe").warning("%s %s", time.strftime("%F %T"), text)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def left_to_itself(names: tuple[str, ...], falling: Mask, staying: Mask) -> str:
    """What becomes of the inputs that are in auto, each kind given by a mask."""
    kinds = {"Fallback values are written to": falling, "The last value stays on": staying}
    inputs = np.array(names, object)
    return "".join(f" {text} {listed(inputs[m])}." for text, m in kinds.items() if m.any())


def warning_of(order: Order) -> str:
    """What is wrong with a step, whether or not it stands in the way of control."""
    found = []
    if decision := order.decision:
        if decision.status >= Status.OUTSIDE_DATA:
            found.append(f"{decision.status.name}: {decision.status.message}")
        if decision.suspect:
            found.append(f"Not believed: {listed(decision.suspect)}.")
        if decision.held and order.controls:
            found.append(f"Held, or not following: {listed(decision.held)}.")
    if order.unheeded:
        found.append(f"Bad or out of range, so the last value holds: {listed(order.unheeded)}.")
    return " ".join(found)
