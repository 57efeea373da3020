"""`dcvframe connect`, and `dcvframe simulate`, which gives it a plant to try."""

import asyncio
import contextlib
import errno
import importlib.util
import itertools
import logging
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import yaml

from ..base.errors import DCVError
from ..connection.log import Log
from ..connection.tags import read_tags
from ..deployment.export import write_files
from ..loop.accurate import Run
from ..plant.variables import in_seconds
from ..policy.policy import Policy
from ..policy.storage import read_policy
from .export_command import open_trial
from .loading import load_policy, policy_folder


def connect(source: str, file: Path, log: Path | None, steps: int | None, *, writes: bool) -> None:
    """Until it is interrupted or terminated, or for that many `steps`."""
    _require_asyncua()
    from ..connection.session import Session

    policy = load_policy(source)
    session = Session(policy, read_tags(file, policy.ports), writes=writes)
    path = _new_log(log or Path(time.strftime("connection_%Y-%m-%d_%H-%M-%S.csv")), writes=writes)

    async def run() -> None:
        await session.open()
        try:
            table = Log(path, policy)
            _stop_on_signals(session.stop)
            with contextlib.suppress(OSError):  # standard output may be a file on a full disk
                print(f"Log: {path.resolve()}", flush=True)
            await session.run(table, steps)
        finally:
            await session.close()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        asyncio.run(run())
    except (KeyboardInterrupt, asyncio.CancelledError):
        if writes:
            logging.getLogger("dcvframe").warning("Ended at once. The inputs stay as they are.")


def _new_log(path: Path, *, writes: bool) -> Path:
    """No log is overwritten, and none keeps the same command from taking control again."""
    if path.is_dir() or (path.exists() and not writes):
        raise DCVError(f"The log '{path}' exists. Choose another --log.")
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    path = next(each for each in itertools.chain([path], numbered) if not each.exists())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise DCVError(
                f"The log '{path}' cannot be written ({error.strerror}). Choose another --log."
            ) from error
    return path


def _stop_on_signals(stop: Callable[[], None]) -> None:
    """The first signal calls `stop`, and the second cancels the present task."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    assert task
    actions: Iterator[Callable[[], object]] = itertools.chain([stop], itertools.repeat(task.cancel))

    def heed(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(next(actions))

    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves SIGHUP
            signal.signal(number, heed)


def simulate(source: str, file: Path, port: int, period: float | None) -> None:
    """Until it is interrupted or terminated."""
    _require_asyncua()
    from ..connection.simulated import SimulatedPlant

    with policy_folder(source) as folder:
        policy, trial = Policy(read_policy(folder).law, "numpy"), open_trial(folder)
    if not trial:
        raise DCVError("The policy's folder holds no plant. Design it again, from equations.")
    seconds = period or in_seconds(policy.ports.dt, policy.ports.time_unit) or policy.ports.dt
    if not (0 < port < 2**16 and 0 < seconds < float("inf")):
        raise DCVError("--port must be from 1 to 65535, and --period a number of seconds above 0.")
    plant = SimulatedPlant(trial.plant, policy.window, port, seconds)

    def finished(run: Run) -> None:
        broken = f"worst violation {run.violation:.3g}"
        print(f"A run ended: cost {run.cost:.6g}, {broken}. The next begins.", flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        text = yaml.safe_dump(plant.tags(), sort_keys=False, allow_unicode=True)
        if not file.exists():
            write_files({file.name: text}, file.parent, overwrite=False)
        elif file.read_bytes() != text.encode():
            print(f"'{file}' exists, and is left as it is. This server's tags are:\n{text}")
        plant.begin(trial.scenarios[0])  # so that no client sees it before it is at rest
        try:
            plant.server.start()
        except OSError as error:
            raise DCVError(f"Cannot serve at {plant.endpoint} ({error}). Try --port.") from error
        print(f"'{trial.plant.name}' is at {plant.endpoint}, with the tags '{file}'.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            plant.serve(itertools.cycle(trial.scenarios), finished)
    finally:
        plant.close()


def _require_asyncua() -> None:
    if not importlib.util.find_spec("asyncua"):
        raise DCVError("OPC UA needs asyncua. In dcvframe's folder, run: pip install '.[opcua]'")
