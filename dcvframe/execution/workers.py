"""Long loops: on all cores or on a cluster."""

import contextlib
import faulthandler
import functools
import logging
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib
from joblib.externals.loky import BrokenProcessPool
from threadpoolctl import threadpool_limits

from . import cluster
from .digest import digest
from .journal import Journal, open_journal
from .progress import progress
from .work import Meter, add_work, metered

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class _Lost:
    """In the cache, for an item that gave no result within `timeout` seconds."""

    timeout: float


@dataclass(frozen=True)
class Workers:
    """Where loops run.

    Attributes:
        count: How many processes, or -1 for one on each core. With 1 it is this process.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        cache: The folder in which `solve` keeps its results, if any.
        timeout: The seconds after which one item of `solve` counts as hanging.
    """

    count: int = 1
    scheduler: str | None = None
    cache: Path | None = None
    timeout: float = 600.0

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str
    ) -> list[_Result]:
        """The results in the order of `items`."""
        found = self._results(functools.partial(_with_work, function), dict(enumerate(items)))
        results = dict(progress(label, len(items), found))
        return [_counted(*results[index]) for index in range(len(items))]

    def solve(
        self,
        function: Callable[[_Item], _Result],
        items: Sequence[_Item],
        label: str,
        lost: _Result,
    ) -> list[_Result]:
        """Like `map`, for slow work whose results depend on the function and the item alone.

        Each result is cached as it comes, and a process that wants the same ones waits for them.
        An item that crashes or hangs its process gets the result `lost`, until a later call
        allows it more time.
        """
        own = functools.partial(_with_work, function)
        name = digest((own, items)) if self.cache else ""
        with open_journal(self.cache, name) as journal, progress(label, len(items)) as bar:
            for index, result in list(journal.entries.items()):
                if isinstance(result, _Lost) and result.timeout < self.timeout:
                    del journal.entries[index]
            bar.update(len(journal.entries))
            for index, result in self._guarded(own, items, journal):
                journal.write(index, result)
                bar.update()
            results = (journal.entries[index] for index in range(len(items)))
            return [lost if isinstance(each, _Lost) else _counted(*each) for each in results]

    def _guarded(
        self, function: Callable[[Any], Any], items: Sequence[Any], journal: Journal
    ) -> Iterator[tuple[int, Any]]:
        def pending() -> dict[int, Any]:
            return {i: item for i, item in enumerate(items) if i not in journal.entries}

        watched = functools.partial(_watched, function, self.timeout, os.getpid())
        if self.scheduler:
            yield from cluster.results(self.scheduler, watched, pending(), self._lost)
            return
        # What ended the last attempt is among the first items left, so these run one at a time.
        jobs, suspicious = joblib.effective_n_jobs(self.count), journal.resumed
        suspects = jobs * _batch_size(len(items), jobs)
        while pending():
            for index, item in list(pending().items())[: suspects * suspicious]:
                try:
                    yield from _in_processes(watched, {index: item}, max(2, jobs))
                except BrokenProcessPool:
                    yield index, self._lost()
            try:
                yield from self._results(watched, pending())
            except BrokenProcessPool:
                suspicious = True

    def _lost(self) -> _Lost:
        logging.getLogger("dcvframe").warning("A solve crashed or hung, and counts as failed.")
        return _Lost(self.timeout)

    def _results(
        self, function: Callable[[Any], Any], items: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        if self.scheduler:
            yield from cluster.results(self.scheduler, function, items)
        elif joblib.effective_n_jobs(self.count) > 1:
            yield from _in_processes(function, items, self.count)
        else:
            with threadpool_limits(1):  # joblib does the same in its processes
                yield from (_numbered(function, *pair) for pair in items.items())


def _with_work(function: Callable[[Any], Any], item: Any) -> tuple[Any, Meter]:
    """The count travels with the result, so that it is the same from any process or the cache."""
    with metered() as meter:
        return function(item), meter


def _counted(result: Any, meter: Meter) -> Any:
    add_work(meter)
    return result


def _in_processes(
    function: Callable[[Any], Any], items: dict[int, Any], count: int
) -> Iterator[tuple[int, Any]]:
    # Inside a parallel sweep joblib would pick threads, which CasADi's solvers do not survive.
    with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # on the tasks that Ctrl-C cancels
        batch = _batch_size(len(items), joblib.effective_n_jobs(count))
        pool = joblib.Parallel(
            count, return_as="generator_unordered", batch_size=batch, max_nbytes=None
        )
        packed = cloudpickle.dumps(function)  # once, since it holds the plant
        with contextlib.ExitStack() as stack:
            with _interrupt_deferred():  # a pool that is half started cannot be shut down
                results = pool(joblib.delayed(_in_worker)(packed, *pair) for pair in items.items())
                stack.callback(results.close)
            yield from results


def _batch_size(items: int, jobs: int) -> int:
    """Sending a task takes a tenth as long as a quick solve. Large ones would end unevenly."""
    return 1 if jobs == 1 else max(1, min(8, items // (16 * jobs)))


def _in_worker(packed: bytes, index: int, item: Any) -> tuple[int, Any]:
    return _numbered(_unpacked(packed), index, item)


_unpacked = functools.lru_cache(maxsize=1)(pickle.loads)


def _numbered(function: Callable[[Any], Any], index: int, item: Any) -> tuple[int, Any]:
    with _interrupt_deferred():
        return index, function(item)


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """CasADi would swallow Ctrl-C, and report a failed solve. A second one is not deferred."""
    heard = []

    def note(*_: Any) -> None:
        heard.append(signal.signal(signal.SIGINT, signal.default_int_handler))

    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if heard:
            raise KeyboardInterrupt


def _watched(function: Callable[[Any], Any], timeout: float, caller: int, item: Any) -> Any:
    """End this worker if the item takes too long. No handler can interrupt a solver's C code."""
    if os.getpid() == caller:
        return function(item)
    timeout = min(timeout, 1e8)  # years, and more would overflow the system's timers
    if hasattr(signal, "setitimer") and signal.getsignal(signal.SIGALRM) is signal.SIG_DFL:
        signal.setitimer(signal.ITIMER_REAL, timeout)  # cheaper than the thread below
        try:
            return function(item)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    with Path(os.devnull).open("w") as nowhere:
        faulthandler.dump_traceback_later(timeout, exit=True, file=nowhere)
        try:
            return function(item)
        finally:
            faulthandler.cancel_dump_traceback_later()
