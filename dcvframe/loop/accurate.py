"""One closed-loop run of any controller, step by step: the check of the compiled loop."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, record
from ..plant.calls import call
from ..plant.plant import Plant
from ..plant.scales import scales
from ..plant.scenarios import Scenario
from ..plant.simulation import simulate
from ..plant.step import IntegrationError
from ..plant.trajectory import (
    Trajectory,
    highest_rows,
    limit_rows,
    previews,
    switching_violations,
    taken_at,
)
from ..policy.arguments import Previews
from ..policy.decision import Decision
from ..policy.status import Status
from ..signals.window import Window
from .actuators import acting, blank_memory, flaws


class Controller(Protocol):
    """A policy, or what it is compared with."""

    @property
    def window(self) -> Window: ...

    def reset(self) -> None: ...

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision: ...


@dataclass(frozen=True)
class WithoutPreview:
    """A controller that is told no next values, so that it expects the present ones to hold."""

    controller: Controller

    @property
    def window(self) -> Window:
        return self.controller.window

    def reset(self) -> None:
        self.controller.reset()

    def step(self, y: Array, *, preview: Previews | None = None) -> Decision:
        return self.controller.step(y)


@dataclass(frozen=True, eq=False)
class Run:
    """One scenario under one policy.

    Attributes:
        finished: False if the state ran away or the stop condition was never reached.
        violations: The worst violation of each constraint, by name.
        statuses: What each step reported.
        step_seconds: The median time that `policy.step` took, if it was called.
        clipped: In how many steps the policy asked for an input outside the plant's bounds.
        highest: The largest value of each of the plant's `limit_rows`; below zero, its margin.
        estimates: The policy's states and disturbances in each step; no columns if it has none.
        continued: The run and its optimal continuation, where its end state has a price.
    """

    trajectory: Trajectory
    finished: bool
    violations: dict[str, float]
    statuses: tuple[Status, ...]
    step_seconds: float = np.nan
    clipped: int = 0
    highest: Array = field(default_factory=lambda: np.empty(0))
    estimates: Array = field(default_factory=lambda: np.empty((0, 0)))
    continued: Trajectory | None = None

    @staticmethod
    def of(
        plant: Plant,
        scenario: Scenario,
        trajectory: Trajectory,
        statuses: tuple[Status, ...],
        *,
        finished: bool,
    ) -> "Run":
        limits = limit_rows(plant)
        if not trajectory.steps:
            return Run(
                trajectory, finished, {}, statuses, highest=np.full(len(limits.names), -np.inf)
            )
        highest, undefined = highest_rows(plant, scenario, trajectory)
        broken = limits.by_name(highest, undefined)
        broken |= {} if scenario.errors else switching_violations(plant, trajectory.u)
        return Run(
            trajectory, finished, broken, statuses, highest=np.where(undefined, np.inf, highest)
        )

    @property
    def whole(self) -> Trajectory:
        return self.continued or self.trajectory

    def keeps(self, tolerance: float) -> bool:
        """Whether it finished and kept every constraint."""
        return self.finished and self.violation <= tolerance

    @property
    def violation(self) -> float:
        return max(self.violations.values(), default=0.0)

    @property
    def cost(self) -> float:
        """Infinite for a run that did not finish, so that no mean can hide it."""
        return self.whole.cost if self.finished else np.inf


def with_offset(plant: Plant, starts: ArrayLike, offset: float) -> tuple[Array, Array]:
    """Initial states whose past inputs had the actuators' offset too, and what that adds to u."""
    x0, bias = np.array(starts, float), offset * np.ptp(scales(plant).u, axis=0)
    bias *= [not each.values for each in plant.inputs]
    for row, kind in enumerate(plant.kept, plant.declared):
        if isinstance(kind, int):
            x0[..., row] = np.clip(x0[..., row] + bias[kind], *plant.input_bounds[:, kind])
    return x0, bias


def run_closed_loop(plant: Plant, policy: Controller, scenario: Scenario, offset: float = 0) -> Run:
    """Simulate the scenario. The policy gets the noisy, delayed measurements and nothing else.

    Unknown to the policy, the actuators add `offset` times their range to each input, and stop at
    the plant's bounds. Those with a few allowed values are exact.
    """
    (low, high), (x0, bias) = plant.input_bounds, with_offset(plant, scenario.x0, offset)
    scenario, ahead = replace(scenario, x0=x0), previews(plant, scenario, np.arange(scenario.steps))
    taken, sensors = np.empty_like(scenario.noise), np.arange(len(plant.measurements))
    shown = taken_at(plant, (np.arange(scenario.steps) - policy.window.delay).clip(min=0))
    statuses, seconds, clipped, estimates = [], [], [], []
    memory = record({"flaws": flaws(plant, [scenario.errors])[0], **blank_memory(plant)})

    def control(step: int, x: Array) -> Array:
        taken[step] = call(plant.measure, x, scenario.d[step]) + scenario.noise[step]
        y = taken[shown[step], sensors]
        if not np.isfinite(y).all():
            raise IntegrationError(f"the measurements are {y} in the state {x}")
        told: Any = {"preview": {name: each[step] for name, each in ahead.items()}} if ahead else {}
        started = time.perf_counter()
        decision = policy.step(y, **told)
        seconds.append(time.perf_counter() - started)
        statuses.append(decision.status)
        estimates.append(list((decision.estimate or {}).values()))
        clipped.append(bool(((decision.u < low) | (decision.u > high)).any()))
        return np.asarray((acting(memory, decision.u, step) + bias).clip(low, high))

    policy.reset()
    trajectory, finished = simulate(plant, scenario, control)
    policy.reset()
    run = Run.of(plant, scenario, trajectory, tuple(statuses), finished=finished)
    typical = float(np.median(seconds or [0]))
    return replace(run, step_seconds=typical, clipped=sum(clipped), estimates=np.array(estimates))
