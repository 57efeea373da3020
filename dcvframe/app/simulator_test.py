"""The test of a finished policy on an outside simulator, with its files."""

import contextlib
import os
from numbers import Integral
from pathlib import Path
from typing import Any

from ..base.errors import DCVError
from ..plant.plant import Plant
from ..policy.policy import Policy
from ..report.simulator_report import write_simulator_report
from ..report.summary import heading
from ..verification.bench import Bench
from ..verification.fmu_simulator import FMUSimulator
from ..verification.limits import Limits
from ..verification.outside import on_a_simulator
from ..verification.simulators import Environment, PythonObject, Simulator
from .result import Result
from .retest import recorded_test
from .run_folder import write_metrics
from .settings import Setup


def simulator_test(
    setup: Setup,
    policy: Policy,
    source: str | None,
    folder: Path,
    given: Any,
    runs: int,
    steps: int | None,
) -> Result:
    for name, value in (("runs", runs), ("steps", 1 if steps is None else steps)):
        if not (isinstance(value, Integral) and value > 0):
            raise DCVError(f"{name}={value!r} is not valid: give a whole number from 1 up.")
    plant, settings, folder = setup.plant, setup.evaluation, folder.resolve()
    limits = Limits.of(plant, ())
    bench = Bench(plant, policy, setup.ocp_solver, limits, settings, setup.workers, setup.seed)
    with (
        contextlib.closing(_opened(given, plant, policy)) as simulator,
        recorded_test(setup, policy, source, folder) as (tracker, _),
    ):
        found, worst = on_a_simulator(bench, setup.structure.known, simulator, runs, steps)
        test = {"tolerance": settings.tolerance, "loss_limit_percent": settings.loss_limit}
        figures = {"name": setup.name, "seed": setup.seed, "run_id": tracker.run_id}
        metrics = write_metrics(folder, {**figures, "simulator": found, "test": test}, judged=True)
        if setup.config["report"]:
            write_simulator_report(folder, heading(metrics), metrics, plant, worst)
        tracker.log_metrics(metrics, {})
    return Result(folder, metrics, policy, None, None, tracker.run_id, plant)


def _opened(given: Any, plant: Plant, policy: Policy) -> Simulator:
    if isinstance(given, os.PathLike) or (
        isinstance(given, str) and given.lower().endswith(".fmu")
    ):
        return FMUSimulator(Path(given).expanduser(), plant, policy.window.delay)
    if isinstance(given, str):
        gymnasium = imported_gymnasium()
        try:
            given = gymnasium.make(given)
        except (gymnasium.error.Error, ImportError) as error:
            raise DCVError(f"Gymnasium cannot make '{given}': {error}") from error
    return (
        Environment(given, plant) if hasattr(given, "action_space") else PythonObject(given, plant)
    )


def imported_gymnasium() -> Any:
    try:
        import gymnasium
    except ImportError as error:
        raise DCVError("This needs Gymnasium: pip install 'dcvframe[gymnasium]'.") from error
    return gymnasium
