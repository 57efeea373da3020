"""All that the test of a policy found out."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import DCVError
from ..execution.budget import Budget
from ..execution.decisions import decided
from ..execution.workers import Workers
from ..loop.accurate import Controller, WithoutPreview, run_closed_loop
from ..plant.diagnosis import inputs_with_jumps
from ..plant.plant import Plant
from ..plant.trajectory import limit_rows, limit_units
from ..plant.variables import is_uncertain
from ..policy.policy import Policy, changed
from ..signals.estimator import is_fully_measured, known_variables
from ..signals.window import Window
from .confidence import confidence_bound
from .consistency import overconfident
from .correction import with_better_optima, with_missed_scenarios
from .indices import indices
from .margins import loop_figures
from .mpc import MPC, seconds_for_a_run
from .observability import unrevealed
from .performance import Performance, evaluate, input_travel, worst_soft
from .reference import Reference
from .settings import EvaluationSettings
from .stress import stress

_STRESS_SOLVES = 160
_FOR_MPC = 0.25  # of the design's work
_SLIVER = 0.01
_CHECKED = 2  # runs


@dataclass(frozen=True, eq=False)
class Outcome:
    """The evidence for one policy.

    Attributes:
        policies: By role: "policy" and, if there is one, "baseline".
        performances: Of those; of each without its filter, as "policy_unfiltered"; of
            "policy_no_preview"; and of "mpc", if that ran on all scenarios.
        metrics: This part of `metrics.json`.
        known: The plant as the DCV and MPC see it.
    """

    policies: Mapping[str, Policy]
    performances: Mapping[str, Performance]
    metrics: Mapping[str, Any]
    known: Plant

    @property
    def main(self) -> Performance:
        return self.performances["policy"]


def assess(
    policies: Mapping[str, Policy],
    reference: Reference,
    known: Plant,
    settings: EvaluationSettings,
    workers: Workers,
    budget: Budget | None = None,
) -> Outcome:
    """Run every controller on the reference's scenarios, and draw the conclusions.

    `known` is the plant that MPC solves.
    """
    plant, policy, tolerance = reference.plant, policies["policy"], settings.tolerance
    controllers: dict[str, Controller] = dict(policies)
    budget = budget or Budget()
    if (safety := policy.law.safety) and safety.prediction:
        controllers |= {f"{r}_unfiltered": Policy(p.law.unfiltered) for r, p in policies.items()}
    elif safety and not plant.move_limits:
        controllers |= {f"{r}_unfiltered": changed(p, safety=None) for r, p in policies.items()}
    if policy.ports.previews:
        controllers["policy_no_preview"] = WithoutPreview(policy)
    reference = with_missed_scenarios(reference, list(policies.values()), tolerance, workers)
    law, certain = policy.law, is_fully_measured(plant, policy.window)
    # A saved policy may be tested on a plant with other states than it estimates.
    estimate = law.features.estimate(np.zeros(law.features.window.size))
    alike = estimate.size == len(plant.states) + len(plant.disturbances)
    if settings.mpc and not alike:
        raise DCVError(
            "The policy estimates other variables than this plant's; set evaluation.mpc=false."
        )
    telling = settings.mpc is None and law.estimator and alike and not certain
    count = len(reference.scenarios)
    each, mpc = seconds_for_a_run(plant, budget.solve_seconds), None
    if telling and (most := max(1, int(_FOR_MPC * budget.design_seconds / each))) < count:
        count = most
        decided("runs of MPC", str(count), f"each takes about {each:.2g} s")
    if settings.mpc or (telling and budget.allows("MPC", "test", seconds=count * each)):
        mpc = MPC(known, reference.solver, policy, settings.starts)
    if mpc and count == len(reference.scenarios):
        controllers["mpc"] = mpc
    checked = [_checked(each, evaluate(each, reference, workers)) for each in controllers.values()]
    tested, errors = zip(*checked, strict=True)
    corrected = with_better_optima(tested, tolerance, workers)
    performances = dict(zip(controllers, corrected, strict=True))
    main = performances["policy"]
    reference, stressed = main.reference, settings.stress and plant.horizon.steps > 1
    stressed = stressed and budget.allows("the stress tests", "test", solves=_STRESS_SOLVES)
    gain, blind = reference.optima[0].last_gain, performances.get("policy_no_preview")
    metrics: dict[str, Any] = {
        **{role: performance.metrics() for role, performance in performances.items()},
        "optimum": {
            "mean_cost": float(main.optimal_costs.mean()),
            "relaxed": [each.name for each in plant.inputs if each.values],
            "soft_violations": worst_soft(plant, reference.scenarios, reference.trajectories),
            "input_travel": input_travel(plant, reference.trajectories),
        },
        "indices": asdict(indices(plant, policy, reference.scenarios, reference.trajectories)),
        "estimator": law.estimator
        and {
            "unrevealed": unrevealed(law.estimator, main.runs),
            "overconfident": overconfident(plant, policy, reference.scenarios, main.runs),
        },
        "loop": loop_figures(plant, policy),
        "test": {
            **asdict(reference.counts),
            "held_out": reference.held_out,
            "tolerance": tolerance,
            "units": dict(zip(limit_rows(plant).names, limit_units(plant), strict=True)),
            "loss_limit_percent": settings.loss_limit,
            "counted_steps": plant.horizon.steps,
            "steps": plant.horizon.steps,
            "corrected": reference.corrected,
            "last_gain_percent": None if gain is None else 100 * gain,
            "unpriced": sum(reference.unpriced),
            "simulation_error_percent": 100 * errors[0],
        },
        "inputs": {"too_wide": _too_wide(reference), "with_jumps": inputs_with_jumps(plant)},
        "confidence": confidence_bound(main, settings),
        "stress": stress(policy, reference, tolerance, workers) if stressed else None,
        "preview": blind and {"saving_percent": 100 * (blind.gap - main.gap)},
        "fully_measured": certain,
        "unknown": _unknown(plant),
        "runtime": policy.runtime,
        "budget": budget.minutes and {"minutes": budget.minutes, "cuts": budget.cuts},
    }
    if mpc and "mpc" not in controllers:
        few = reference.first(count)
        beside = {
            "scenarios": count,
            "policy_gap_percent": 100 * Performance(few, main.runs[:count]).gap,
        }
        metrics["mpc"] = evaluate(mpc, few, workers).metrics() | beside
    return Outcome(policies, performances, metrics, known)


def _checked(controller: Controller, found: Performance) -> tuple[Performance, float]:
    """With its first runs timed in the accurate simulation, and the largest share of their cost
    by which that differs."""
    runs, error = list(found.runs), 0.0
    for index, (scenario, run) in enumerate(zip(found.reference.scenarios[:_CHECKED], runs)):  # noqa: B905
        if np.isnan(run.step_seconds):
            again = run_closed_loop(found.plant, controller, scenario)
            runs[index], own = replace(run, step_seconds=again.step_seconds), run.trajectory
            error = max(error, abs(again.trajectory.cost - own.cost) / (own.size or 1))
    return replace(found, runs=tuple(runs)), error


def _unknown(plant: Plant) -> dict[str, list[str]]:
    """What a policy cannot know: disturbances that no sensor gives, and the sensors' errors."""
    read = known_variables(plant, Window.of(plant))[len(plant.states) :]
    hidden = (each for each, known in zip(plant.disturbances, read, strict=True) if not known)
    return {
        "disturbances": [each.name for each in hidden if is_uncertain(each.values)],
        "sensors": [m.name for m in plant.measurements if m.noise or is_uncertain(m.bias)],
    }


def _too_wide(reference: Reference) -> dict[str, list[float]]:
    """The range that the optima use, for each input where it is a sliver of the bounds."""
    used, found = np.vstack([each.u for each in reference.trajectories]), {}
    for variable, values in zip(reference.plant.inputs, used.T, strict=True):
        if 0 < np.abs(values).max() < _SLIVER * np.ptp(variable.bounds):
            found[variable.name] = [float(values.min()), float(values.max())]
    return found
