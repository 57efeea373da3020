"""The best sets of each size, by adding to the best smaller ones and then exchanging."""

import functools
from collections.abc import Callable, Iterable, Sequence

from .screening import Sensors

_BEAM, _FINALISTS, _EXCHANGES = 3, 6, 3
Score = Callable[[Sensors], float]


def work(count: int, most: int) -> tuple[int, int]:
    """About how many sets are scored roughly, and how many finely."""
    return sum((_BEAM + 2 * size) * count for size in range(most)), 2 * _FINALISTS * most


def best_sets(names: Sequence[str], most: int, rough: Score, fine: Score) -> list[Sensors]:
    """For the sizes from 1 to `most`. Only the sets that are best roughly are scored finely."""
    rough, fine = functools.cache(rough), functools.cache(fine)

    def ranked(sets: Iterable[Sensors], earlier: Iterable[Sensors] = ()) -> list[Sensors]:
        finalists = sorted(dict.fromkeys(sets), key=rough)[:_FINALISTS]
        return sorted(dict.fromkeys([*earlier, *finalists]), key=fine)

    found, beam = [], [Sensors()]
    for _ in range(most):
        beam = ranked(each | {name} for each in beam[:_BEAM] for name in names if name not in each)
        for _ in range(_EXCHANGES):
            best, others = beam[0], [name for name in names if name not in beam[0]]
            beam = ranked((best - {old} | {new} for old in sorted(best) for new in others), beam)
            if beam[0] == best:
                break
        found.append(beam[0])
    return found
