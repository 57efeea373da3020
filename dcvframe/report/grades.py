"""What a finding is, and the words that all kinds of finding share."""

import enum
import math
from collections.abc import Iterable
from typing import NamedTuple

from .tables import number

FAR = 10  # times `evaluation.loss_limit`


class Fitness(enum.Enum):
    """In rising order of concern."""

    FIT = "FIT TO USE"
    CARE = "USE WITH CARE"
    UNFIT = "NOT FIT TO USE"
    UNTESTED = "NOT TESTED"


class Finding(NamedTuple):
    """Among findings of one fitness, the larger `loss` in percent is worse, then the `amount`.

    Attributes:
        check: The line of the checklist that it belongs to, which may be a limit's name.
    """

    fitness: Fitness
    text: str
    loss: float = math.inf
    amount: float = math.inf
    check: str = ""


def worst_first(found: Iterable[Finding]) -> list[Finding]:
    return sorted(found, key=lambda e: (-list(Fitness).index(e.fitness), -e.loss, -e.amount))


def by_loss(loss: float, limit: float) -> Fitness:
    return Fitness.UNFIT if loss > FAR * limit else Fitness.CARE if loss > limit else Fitness.FIT


def by(amount: float | None, unit: str = "") -> str:
    """What follows a broken constraint's name."""
    if amount is None:
        return ", which had no value in some step"
    return f" by up to {quantity(amount, unit)}"


def quantity(amount: float, unit: str) -> str:
    return f"{number(amount)} {unit}".strip()


def at_least(percent: float) -> str:
    """A lower bound, rounded down to two digits of what it lacks of the whole."""
    places = max(1, 1 - math.floor(math.log10(max(100 - percent, 1e-9))))
    return f"at least {math.floor(10**places * percent) / 10**places:.10g} %"
