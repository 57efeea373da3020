"""`dcvframe connect`, and `dcvframe simulate`, which gives it a plant to try."""

import asyncio
import contextlib
import importlib.util
import itertools
import signal
import time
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
    path = log or Path(time.strftime("connection_%Y-%m-%d_%H-%M-%S.csv"))
    if path.exists():
        raise DCVError(f"The log '{path}' exists. Choose another --log.")

    async def run() -> None:
        await session.open()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8", newline="") as table:
                print(f"Log: {path.resolve()}", flush=True)
                await session.run(Log(table, policy.ports), steps)
        finally:
            await session.close()

    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(run())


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
        try:
            plant.server.start()
        except OSError as error:
            raise DCVError(f"Cannot serve at {plant.endpoint} ({error}). Try --port.") from error
        print(f"'{trial.plant.name}' is at {plant.endpoint}, with the tags '{file}'.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            plant.serve(itertools.cycle(trial.scenarios), finished)
    finally:
        plant.server.stop()


def _require_asyncua() -> None:
    if not importlib.util.find_spec("asyncua"):
        raise DCVError("OPC UA needs asyncua. In dcvframe's folder, run: pip install '.[opcua]'")
