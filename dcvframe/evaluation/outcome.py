"""All that the test of a policy found out."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..execution.workers import Workers
from ..plant.plant import Plant
from ..policy.policy import Policy, changed
from ..signals.estimator import is_fully_measured
from ..solving.ocp_solver import OCPSolver
from .closed_loop import Controller
from .confidence import confidence_bound
from .indices import indices
from .mpc import NominalMPC
from .performance import Performance, evaluate
from .reference import Reference
from .settings import EvaluationSettings
from .stress import stress


@dataclass(frozen=True, eq=False)
class Outcome:
    """The evidence for one policy.

    Attributes:
        policies: By role: "policy" and, if there is one, "baseline".
        performances: Of those; of each without its filter, as "policy_unfiltered"; and of "mpc".
        metrics: This part of `metrics.json`.
    """

    policies: Mapping[str, Policy]
    performances: Mapping[str, Performance]
    metrics: Mapping[str, Any]

    @property
    def main(self) -> Performance:
        return self.performances["policy"]


def assess(
    plant: Plant,
    policies: Mapping[str, Policy],
    reference: Reference,
    settings: EvaluationSettings,
    solver: OCPSolver,
    workers: Workers,
) -> Outcome:
    """Run every controller on the reference's scenarios, and draw the conclusions."""
    policy = policies["policy"]
    controllers: dict[str, Controller] = dict(policies)
    if policy.law.safety:
        controllers |= {
            f"{role}_unfiltered": changed(p, safety=None) for role, p in policies.items()
        }
    if settings.mpc:
        controllers["mpc"] = NominalMPC(plant, solver, policy.window, settings.starts)
    performances = {role: evaluate(plant, c, reference, workers) for role, c in controllers.items()}
    main, law = performances["policy"], policy.law
    stressed = settings.stress and plant.horizon.steps > 1
    metrics = {
        **{role: performance.metrics() for role, performance in performances.items()},
        "optimum": {"mean_cost": float(main.optimal_costs.mean())},
        "indices": asdict(
            indices(plant, law.features, law.dcv, reference.scenarios, reference.trajectories)
        ),
        "test": {
            **asdict(reference.counts),
            "held_out": reference.held_out,
            "tolerance": settings.tolerance,
            "counted_steps": main.counted_steps,
            "steps": plant.horizon.steps,
        },
        "confidence": confidence_bound(main, settings),
        "stress": stress(plant, policy, reference, solver, workers) if stressed else None,
        "fully_measured": is_fully_measured(plant, policy.window),
        "runtime": policy.runtime,
    }
    return Outcome(policies, performances, metrics)
