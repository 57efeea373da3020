"""The time of a control step, beside that of solving the optimal control problem again."""

import time
from collections.abc import Iterator

import numpy as np

from ..evaluation.reference import Reference
from ..loop.accurate import run_closed_loop
from ..plant.plant import Plant
from ..plant.scenarios import Scenario, remainder
from ..plant.trajectory import Trajectory
from ..policy.policy import Policy
from ..solving.accuracy import solve_roughly
from ..solving.ocp_solver import OCPSolver

_SCENARIOS, _STEPS = 5, 20


def policy_seconds(plant: Plant, policy: Policy, reference: Reference) -> float:
    """The median time of `policy.step` in the first steps of a few scenarios."""
    starts = (Scenario(s.x0, s.d[:_STEPS], s.noise[:_STEPS]) for s, _ in _few(reference))
    return float(np.median([run_closed_loop(plant, policy, s).step_seconds for s in starts]))


def resolve_seconds(plant: Plant, solver: OCPSolver, reference: Reference) -> float:
    """The median time of a warm-started solve in those same steps."""
    seconds = []
    for scenario, optimum in _few(reference):
        for step in range(min(_STEPS, optimum.steps)):
            remaining = remainder(plant, scenario, step, optimum.x[step])
            started = time.perf_counter()
            solve_roughly(plant, solver, remaining, optimum.part(step, optimum.steps), close=True)
            seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def _few(reference: Reference) -> Iterator[tuple[Scenario, Trajectory]]:
    return zip(reference.scenarios[:_SCENARIOS], reference.trajectories, strict=False)
