"""Long loops: on all cores, with a progress bar when someone is watching."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
from tqdm.auto import tqdm

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def progress(label: str, total: int, items: Iterable[Any] | None = None) -> Any:
    """A tqdm bar that shows on a terminal only, and leaves nothing behind."""
    return tqdm(items, desc=label, total=total, disable=None, leave=False)


@dataclass(frozen=True)
class Workers:
    """A pool of `count` processes, or -1 for one on each core."""

    count: int

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str
    ) -> list[_Result]:
        """The results in the order of `items`."""
        # Inside a parallel sweep joblib would pick threads, which CasADi's solvers do not survive.
        pool = joblib.Parallel(self.count, backend="loky", return_as="generator")
        results = pool(joblib.delayed(function)(item) for item in items)
        return list(progress(label, len(items), results))
