"""A policy in closed loop with its plant."""

import time
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problem.integrator import IntegrationError
from ..problem.plant import Plant
from ..problem.scenarios import Scenario
from ..problem.simulation import simulate
from ..problem.trajectory import Trajectory, readings, violations
from ..runtime.online import Status
from ..runtime.policy import Policy


@dataclass(frozen=True, eq=False)
class Run:
    """One scenario under one policy.

    Attributes:
        finished: False if the state ran away or the stop condition was never reached.
        violations: The worst excess over each constraint, by name.
        statuses: What each step reported.
        step_seconds: The median time that `policy.step` took.
    """

    trajectory: Trajectory
    finished: bool
    violations: dict[str, float]
    statuses: tuple[Status, ...]
    step_seconds: float

    @property
    def cost(self) -> float:
        """Infinite for a run that did not finish, so that no mean can hide it."""
        return self.trajectory.cost if self.finished else np.inf


def run_closed_loop(plant: Plant, policy: Policy, scenario: Scenario) -> Run:
    """Simulate the scenario. The policy gets the noisy, delayed measurements and nothing else."""
    measured: list[Array] = []
    statuses, seconds = [], []

    def control(step: int, x: Array) -> Array:
        measured.append(readings(plant, scenario, x[None], step)[0])
        y = measured[policy.features.window.arriving(step)]
        if not np.isfinite(y).all():
            raise IntegrationError(f"the measurements are {y} in the state {x}")
        started = time.perf_counter()
        decision = policy.step(y)
        seconds.append(time.perf_counter() - started)
        statuses.append(decision.status)
        return decision.u

    policy.reset()
    trajectory, finished = simulate(plant, scenario, control)
    policy.reset()
    broken = violations(plant, scenario, trajectory) if trajectory.steps else {}
    return Run(trajectory, finished, broken, tuple(statuses), float(np.median(seconds or [0])))
