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
from .performance import evaluate
from .reference import Reference

_SCENARIOS = 16
_OFFSET, _NOISE, _SPEED = 0.02, 0.01, 1.1
CONDITIONS = {
    "none": "as designed",
    "faster": f"every state moves {_SPEED - 1:.0%} faster than modelled",
    "inputs_high": f"inputs arrive {_OFFSET:.0%} of their range too high",
    "inputs_low": f"inputs arrive {_OFFSET:.0%} of their range too low",
    "noise": f"more noise: {_NOISE:.0%} of each measurement's range",
}


def stress(
    plant: Plant, policy: Policy, reference: Reference, solver: OCPSolver, workers: Workers
) -> dict[str, Any]:
    """The main figures under each of the `CONDITIONS`, on the first test scenarios."""
    scenarios, optima = reference.scenarios[:_SCENARIOS], reference.optima[:_SCENARIOS]
    few = dataclasses.replace(reference, scenarios=scenarios, optima=optima)
    results = {"none": evaluate(plant, policy, few, workers)}

    faster, jobs = with_speed(plant, _SPEED), list(zip(scenarios, few.trajectories, strict=True))
    found = workers.solve(functools.partial(_solve, faster, solver), jobs, "Mismatch", LOST)
    if any(each.modes for each in found):
        results["faster"] = evaluate(
            faster, policy, Reference.of(faster, scenarios, found), workers
        )
    results["inputs_high"] = evaluate(plant, policy, few, workers, _OFFSET)
    results["inputs_low"] = evaluate(plant, policy, few, workers, -_OFFSET)
    results["noise"] = evaluate(plant, policy, _noisier(plant, few), workers)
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
