"""From a screening to the figures of the best sets, and the one that is worth its price."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..execution.decisions import decided
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios
from .screening import Loss, Screening, Sensors
from .search import best_sets, work

_SECONDS = 100  # of counted work, for each of the rough and the fine runs
_FOR_A_RUN = 3e-5  # seconds, besides the loop's own
_ROUGH, _FINE = (4, 256), (32, 2048)  # runs for a set
_NEAR = 1.1  # times the best set's loss
_CHEAPER = 24  # sets that are tried for the choice


def chosen_sets(
    plant: Plant,
    screening: Screening,
    prices: Mapping[str, float],
    most: int,
    *,
    spare: bool,
    slack: float,
    seed: int,
    log: Callable[[str], None],
) -> dict[str, Any]:
    """The `choice` is the cheapest set that loses about as little as the best, or `slack` more.

    With `spare`, a set is judged by its worst loss with any one of its sensors lost.
    """
    each, names = screening.run_seconds + _FOR_A_RUN, list(prices)
    pairs = zip(work(len(names), most), (_ROUGH, _FINE), strict=True)
    few, many = (int(np.clip(_SECONDS / (sets * each), *ends)) for sets, ends in pairs)
    decided("runs for a set", f"{few}, or {many} for the best", f"each takes {1e3 * each:.2g} ms")
    log(f"each set gets {few} runs, and the best ones {many}")
    runs = {
        "rough": draw_scenarios(plant, few, "sobol", seed, "sensors, rough"),
        "fine": draw_scenarios(plant, many, "sobol", seed, "sensors, fine"),
        "test": draw_scenarios(plant, many, "random", seed, "sensors, test"),
    }
    known: dict[tuple[str, Sensors], Loss] = {}

    def loss(kind: str, sensors: Sensors) -> Loss:
        if (kind, sensors) not in known:
            known[kind, sensors] = screening.loss(sensors, runs[kind])
        return known[kind, sensors]

    def weakest(kind: str, sensors: Sensors) -> str:
        return max(sorted(sensors), key=lambda name: loss(kind, sensors - {name}).score)

    def score(kind: str, sensors: Sensors) -> float:
        return loss(kind, sensors - {weakest(kind, sensors)} if spare else sensors).score

    def price(sensors: Sensors) -> float:
        return math.fsum(prices[name] for name in sensors)

    def figures(sensors: Sensors) -> dict[str, Any]:
        own, lost = loss("test", sensors), weakest("test", sensors)
        return {
            "sensors": [name for name in names if name in sensors],
            "price": price(sensors),
            "loss_percent": own.percent,
            "error_percent": own.error,
            "broken_percent": 100 * own.broken,
            "weakest": lost,
            "without_it_percent": loss("test", sensors - {lost}).percent,
        }

    best = best_sets(names, most, lambda s: score("rough", s), lambda s: score("fine", s))
    tried = [sensors for kind, sensors in known if kind == "rough" and sensors]
    log(f"{len(tried)} sets were tried")
    leader = min(best, key=lambda each: score("fine", each))

    def is_near(kind: str, sensors: Sensors) -> bool:
        least = score(kind, leader)
        return score(kind, sensors) <= max(_NEAR * least, least + slack)

    def by_price(sets: list[Sensors], kind: str) -> list[Sensors]:
        near = [each for each in sets if is_near(kind, each)]
        return sorted(near, key=lambda each: (price(each), score(kind, each)))

    choice = by_price([*best, *by_price(tried, "rough")[:_CHEAPER]], "fine")[0]
    return {
        "sets": list(map(figures, best)),
        "choice": figures(choice),
        "all": {
            "price": price(Sensors(names)),
            "loss_percent": loss("test", Sensors(names)).percent,
        },
        "tried": [[price(each), loss("rough", each).percent] for each in tried],
        "runs": many,
        "spare": spare,
    }
