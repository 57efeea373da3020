"""All that the scoreboard takes from below dcvframe's public interface."""

from dcvframe.app.config import compose, with_plant_file
from dcvframe.app.settings import build_setup
from dcvframe.base.limits import ACCURACY
from dcvframe.evaluation.end_state import doubled
from dcvframe.evaluation.performance import Performance, evaluate
from dcvframe.evaluation.reference import Reference, solve_reference
from dcvframe.execution.workers import Workers
from dcvframe.plant.trajectory import worst_violation
from dcvframe.verification import many_runs
from dcvframe.verification.bench import Bench

_FOR_CAUSES = 10  # seconds

__all__ = [
    "ACCURACY",
    "Performance",
    "Reference",
    "broken_runs",
    "evaluate_accurately",
    "posed",
    "setup_of",
    "solve_reference",
    "worst_violation",
]


def setup_of(row, *overrides):
    """Build the row's plant, solver, workers and settings."""
    chosen = with_plant_file([row.case]) if row.case.endswith(".py") else [f"case={row.case}"]
    return build_setup(compose([*chosen, *row.overrides, *overrides])[0])


def evaluate_accurately(policy, reference):
    """Run the policy on every scenario with the accurate integrator, and price its end states."""
    return evaluate(policy, reference, Workers(), accurate=True)


def broken_runs(setup, policy, reference, count):
    """Give the figures of so many random runs, with the deepest violation in its limit's scale."""
    bench = Bench.of(policy, reference, setup.evaluation, Workers(), setup.seed)
    tally = many_runs.many_runs(bench, count, 0)
    many_runs.find_causes(bench, tally, _FOR_CAUSES)
    found = many_runs.figures(tally, setup.evaluation.confidence)
    depths = [bench.depth(each) for each in tally.confirmed if each.run.finished]
    causes = {tally.causes[each].name for each in tally.confirmed}
    kept = {key: found[key] for key in ("runs", "broken", "failed", "infeasible", "estimated")}
    return kept | {"depth": min(max(depths, default=0), 1e9), "by_noise": causes == {"NOISE"}}


def posed(plant, scenario, optimum):
    """Give the scenario that the optimum solves, which has two horizons if its end has a price."""
    return doubled(plant, scenario) if optimum.steps > scenario.steps else scenario
