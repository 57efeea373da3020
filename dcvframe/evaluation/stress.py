"""The policy on a plant that is not quite the one it was designed for."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Mask
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, changing, draw_scenarios, random_stream, stretch
from ..plant.trajectory import Trajectory, readings
from ..plant.variables import is_uncertain
from ..plant.variants import with_speed
from ..policy.policy import Policy
from ..signals.estimator import known_variables
from ..signals.window import Window
from ..solving.multistart import LOST, Optima, find_optima
from ..solving.ocp_solver import OCPSolver
from .correction import with_better_optima
from .end_state import solve_near
from .performance import evaluate
from .reference import Reference

_SCENARIOS = 16
_OFFSET, _NOISE, _SPEED = 0.02, 0.01, 1.1
CONDITIONS = {
    "none": "as designed",
    "faster": f"every state moves {100 * (_SPEED - 1):.0f} % faster than modelled",
    "inputs_high": f"inputs have an offset of +{100 * _OFFSET:g} % of their range",
    "inputs_low": f"inputs have an offset of -{100 * _OFFSET:g} % of their range",
    "noise": f"measurements have more noise, {100 * _NOISE:g} % of their spread in the runs",
    "load_step": "the unmeasured disturbances step in mid-run",
    "set_point_step": "the measured disturbances, such as set points, step in mid-run",
}


def stress(
    policy: Policy, reference: Reference, tolerance: float, workers: Workers
) -> dict[str, Any]:
    """The main figures under each of the `CONDITIONS`, on the first test scenarios."""
    few, solver = reference.first(_SCENARIOS), reference.solver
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
    for name, stepping in _stepping(reference.plant).items():
        if stepped := _with_steps(few, stepping, workers):
            results[name] = evaluate(policy, stepped, workers)
    figures = {name: each.metrics() for name, each in results.items()}
    keys = "gap_percent", "worst_gap_percent", "worst_violation", "worst_constraint", "failed_runs"
    return {name: {key: each[key] for key in keys} for name, each in figures.items()}


def _solve(plant: Plant, solver: OCPSolver, job: tuple[Scenario, Trajectory]) -> Optima:
    return find_optima(plant, solver, job[0], (), [job[1]])


def _noisier(plant: Plant, reference: Reference) -> Reference:
    pairs = zip(reference.scenarios, reference.trajectories, strict=True)
    spread = np.ptp(np.vstack([readings(plant, s, run.x[:-1]) for s, run in pairs]), axis=0)
    spread = spread[: len(plant.measurements)]
    spread[len(spread) - len(plant.parameters) :] = 0
    rng = random_stream(0, "more noise")
    scenarios = [
        replace(s, noise=s.noise + rng.normal(0, _NOISE * spread, s.noise.shape))
        for s in reference.scenarios
    ]
    return replace(reference, scenarios=tuple(scenarios))


def _stepping(plant: Plant) -> dict[str, Mask]:
    """The disturbances of each kind that the design takes to be constant."""
    if plant.horizon.kind != "infinite":
        return {}
    measured = known_variables(plant, Window.of(plant))[len(plant.states) :]
    uncertain = np.array([is_uncertain(each.values) for each in plant.disturbances], bool)
    constant = uncertain & ~changing(plant)
    kinds = {"load_step": constant & ~measured, "set_point_step": constant & measured}
    return {name: own for name, own in kinds.items() if own.any()}


def _with_steps(reference: Reference, stepping: Mask, workers: Workers) -> Reference | None:
    """They are drawn anew in mid-run. The optimum knows of that as it happens, and not before."""
    plant, middle = reference.plant, reference.plant.horizon.steps // 2
    others = draw_scenarios(plant, len(reference.scenarios), "sobol", 0, "steps")
    scenarios = [
        replace(s, d=np.where(stepping & (np.arange(s.steps) >= middle)[:, None], o.d, s.d))
        for s, o in zip(reference.scenarios, others, strict=True)
    ]
    solve = functools.partial(_after_the_step, plant, reference.solver, middle)
    found = workers.solve(solve, list(zip(scenarios, reference.best, strict=True)), "Steps", None)
    kept = [each for each in zip(scenarios, reference.optima, found, strict=True) if each[2]]
    return Reference(plant, reference.solver, *zip(*kept, strict=True)) if kept else None  # type: ignore[arg-type]


def _after_the_step(
    plant: Plant, solver: OCPSolver, middle: int, job: tuple[Scenario, Trajectory]
) -> Trajectory | None:
    scenario, before = job
    ahead = replace(stretch(plant, scenario, middle, 2 * scenario.steps), x0=before.x[middle])
    rest = solve_near(plant, solver, ahead, before.part(middle, before.steps))
    return before.part(0, middle).then(rest) if rest else None
