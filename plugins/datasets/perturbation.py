"""Perturbed trajectories, which teach a policy how to return to the optimal one."""

from dataclasses import dataclass

import numpy as np

from dcvframe import (
    OCPSolver,
    Plant,
    Scenario,
    Trajectory,
    random_stream,
    remainder,
    scales,
    simulate,
    solve_from,
)

_MAX_STEPS = 3
_ANY_TIME = 0.3
_CLOSE, _LEAST_NEWS = 0.02, 4  # of a state's range along the trajectory; and steps
# The error in the inputs is drawn between these shares of their range, evenly in its logarithm.
_SIZES = (0.02, 0.5)


@dataclass(frozen=True, eq=False)
class Perturbed:
    """A whole run, with wrong inputs just before step `optimal_from` and optimal ones after.

    From step `rejoins` on, it stays close to the trajectory that it left.
    """

    trajectory: Trajectory
    optimal_from: int
    rejoins: int


def perturbed(
    plant: Plant,
    solver: OCPSolver,
    seed: int,
    count: int,
    tail: float,
    job: tuple[tuple[int, int], Scenario, Trajectory],
) -> list[Perturbed]:
    """Those of `count` perturbations of a labelled optimal trajectory that have a solution."""
    (index, rank), scenario, optimal = job
    rng = random_stream(seed, f"detours from mode {rank}", index)
    dropped = {"infinite": int(tail * optimal.steps), "free": 1, "fixed": 0}[plant.horizon.kind]
    usable = optimal.steps - dropped
    tried = (_perturb(plant, solver, scenario, optimal, usable, rng) for _ in range(count))
    return [each for each in tried if each]


def _perturb(
    plant: Plant,
    solver: OCPSolver,
    scenario: Scenario,
    optimal: Trajectory,
    usable: int,
    rng: np.random.Generator,
) -> Perturbed | None:
    """Apply wrong inputs within the first `usable` steps, and solve again from where they lead.

    Perturbing inputs, not states, keeps to states that the plant can reach and windows that a
    policy can see. None if the run ends on the way or has no solution from there.
    """
    if usable < 2:
        return None
    low, high = plant.input_bounds
    # Mostly go where something happens, but a steady state needs its restoring gain too.
    path = np.hstack([optimal.x[:usable] / scales(plant).x, optimal.u[:usable] / (high - low)])
    movement = np.linalg.norm(np.diff(path, axis=0), axis=1) + 1e-12
    chances = (1 - _ANY_TIME) * movement / movement.sum() + _ANY_TIME / len(movement)
    end = 1 + int(rng.choice(usable - 1, p=chances))
    start = max(0, end - int(rng.integers(1, _MAX_STEPS + 1)))
    error = np.exp(rng.uniform(*np.log(_SIZES))) * (high - low) * rng.uniform(-1, 1, len(low))
    wrong = optimal.u[start:end] + error
    wrong = np.where((wrong < low) | (wrong > high), wrong - 2 * error, wrong).clip(low, high)

    stretch = Scenario(optimal.x[start], scenario.d[start:end], scenario.noise[start:end])
    off_path, finished = simulate(plant, stretch, lambda step, x: wrong[step])
    if off_path.steps < len(wrong) or (finished and plant.horizon.kind == "free"):
        return None
    remaining = remainder(plant, scenario, end, off_path.x[-1])
    guess = optimal.part(end, optimal.steps)
    rest = solve_from(plant, solver, remaining, guess, optional=True).trajectory
    if rest is None:
        return None
    whole = optimal.part(0, start).then(off_path).then(rest)
    n, spread = min(whole.steps, optimal.steps), np.ptp(optimal.x, axis=0)
    apart = (np.abs(whole.x[:n] - optimal.x[:n]) / np.where(spread > 0, spread, 1)).max(axis=1)
    last = int(np.flatnonzero(apart > _CLOSE).max(initial=0))
    return Perturbed(whole, end, max(last + 1, end + _LEAST_NEWS))
