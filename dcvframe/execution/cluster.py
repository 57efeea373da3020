"""Loops on a Dask cluster."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ..base.errors import DCVError

_CONNECTION_SECONDS = 10
_WORKER_SECONDS = 600


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler, which leaves the caller's own default client alone."""
    try:
        from distributed import Client
    except ImportError as error:
        raise DCVError("dask.scheduler needs Dask; install dcvframe with [dask].") from error
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DCVError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler`, "
            "or set dask.scheduler=null to work on this machine."
        ) from error
    with client:
        yield client


def results(
    address: str,
    function: Callable[[Any], Any],
    items: dict[int, Any],
    lost: Callable[[], Any] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Each index with its result, as they come. Dask repeats the work of a worker that dies."""
    if not items:
        return
    with connected(address) as client:
        from distributed import KilledWorker, as_completed

        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise DCVError(
                f"No worker joined '{address}'. Start some with `dask worker`."
            ) from error
        futures = {
            client.submit(_one_at_a_time, _Sealed(function, item), pure=False): index
            for index, item in items.items()
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:
                if lost is None:
                    raise
                result = lost()
            yield futures.pop(future), result


class _Sealed:
    """Dask would look inside tuples and dataclasses for tasks of its own."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item


_ONE_THREAD = threading.Lock()


def _one_at_a_time(task: _Sealed) -> Any:
    """A worker may have several threads, and CasADi's solvers do not survive that."""
    with _ONE_THREAD:
        return task.function(task.item)
