"""The policy on a plant that is not quite the one it was designed for."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, random_stream
from ..plant.trajectory import Trajectory, readings
from ..plant.variants import with_speed
from ..policy.policy import Policy
from ..solving.multistart import LOST, Optima, find_optima
from ..solving.ocp_solver import OCPSolver
from .correction import with_better_optima
from .performance import evaluate
from .reference import Reference

_SCENARIOS = 16
_OFFSET, _NOISE, _SPEED = 0.02, 0.01, 1.1
CONDITIONS = {
    "none": "as designed",
    "faster": f"every state moves {100 * (_SPEED - 1):.0f} % faster than modelled",
    "inputs_high": f"inputs arrive {100 * _OFFSET:g} % of their range too high",
    "inputs_low": f"inputs arrive {100 * _OFFSET:g} % of their range too low",
    "noise": f"measurements have more noise, {100 * _NOISE:g} % of their range",
}


def stress(
    policy: Policy, reference: Reference, tolerance: float, workers: Workers
) -> dict[str, Any]:
    """The main figures under each of the `CONDITIONS`, on the first test scenarios."""
    first = {
        name: getattr(reference, name)[:_SCENARIOS] for name in ("scenarios", "optima", "best")
    }
    few, solver = dataclasses.replace(reference, **first), reference.solver
    results = {"none": evaluate(policy, few, workers)}

    faster = with_speed(reference.plant, _SPEED)
    jobs = list(zip(few.scenarios, few.trajectories, strict=True))
    found = workers.solve(functools.partial(_solve, faster, solver), jobs, "Mismatch", LOST)
    if any(each.modes for each in found):
        changed = Reference.of(faster, solver, few.scenarios, found, workers)
        performance = evaluate(policy, changed, workers)
        [results["faster"]] = with_better_optima([performance], tolerance, workers)
    results["inputs_high"] = evaluate(policy, few, workers, _OFFSET)
    results["inputs_low"] = evaluate(policy, few, workers, -_OFFSET)
    results["noise"] = evaluate(policy, _noisier(reference.plant, few), workers)
    figures = {name: each.metrics() for name, each in results.items()}
    keys = "gap_percent", "worst_gap_percent", "worst_violation", "failed_runs"
    return {name: {key: each[key] for key in keys} for name, each in figures.items()}


def _solve(plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory]) -> Optima:
    return find_optima(plant, solver, job[0], (), [job[1]])


def _noisier(plant: Plant, reference: Reference) -> Reference:
    pairs = zip(reference.scenarios, reference.trajectories, strict=True)
    spread = np.ptp(np.vstack([readings(plant, s, run.x[:-1]) for s, run in pairs]), axis=0)
    rng = random_stream(0, "more noise")
    scenarios = [
        dataclasses.replace(s, noise=s.noise + rng.normal(0, _NOISE * spread, s.noise.shape))
        for s in reference.scenarios
    ]
    return dataclasses.replace(reference, scenarios=tuple(scenarios))
