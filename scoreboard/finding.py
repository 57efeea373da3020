"""Finding a row's optima, checking them, and storing them."""

import tempfile
import time

import numpy as np

import dcvframe as dcv

from . import optima
from .dynamic_programming import Grid
from .internals import evaluate_accurately, posed, setup_of, solve_reference, worst_violation
from .measuring import corrected, with_optima
from .second_methods import replayed, second_solvers

_AGREEMENT = 0.01  # a larger disagreement, as a share of a cost, is an error
# MPC takes the policy's estimator and filter, which are designed before the law is refined.
_FOR_MPC = [
    "refinement.rounds=0",
    "refinement.tuning=false",
    "refinement.scenarios=2",
    "evaluation.mpc=true",
    "evaluation.stress=false",
    "baseline=none",
    "report=false",
]


def store_optima(row, file, policy_folder, seconds):
    """Solve the row's test scenarios, check the optima, and write them to `file`.

    The second solver takes as many scenarios as it can begin in `seconds` of a core. If the row has
    a policy, each run that beats an optimum is a start too.
    """
    setup = setup_of(row)
    reference = _solved(row, setup)
    notes = {"infeasible": reference.counts.infeasible, "failed": reference.counts.failed}
    if policy_folder.exists():
        tested = evaluate_accurately(dcv.load_policy(policy_folder), reference)
        reference = corrected(tested)[0].reference
    checks = {}
    for method, solve in ({} if row.exact else second_solvers(row, setup.plant)).items():
        reference, check = _solved_again(reference, solve, seconds)
        checks = {method: check}
        if check["scenarios"]:
            break
    if row.exact:
        checks["formula"] = _compared(reference, [row.exact(s) for s in reference.scenarios])
    if row.grid:
        starts = [each.x0 for each in reference.scenarios]
        bounds = Grid(setup.plant, row.grid, row.angle).costs(starts)
        costs = np.array([each.cost for each in reference.trajectories])
        # It gives what a feasible policy costs, so only an optimum above it disagrees.
        checks["DP"] = {"scenarios": len(costs), "apart": max(0.0, (costs / bounds).max() - 1)}
    notes |= {"scenarios": len(reference.best), "checks": checks, "replay": _replay(reference)}
    for method, check in {**checks, "the replay": notes["replay"]}.items():
        if not check["apart"] <= _AGREEMENT:
            raise dcv.DCVError(
                f"The optima of '{row.name}' and {method} disagree: {check}. Nothing was stored. "
                "If the plant has many local optima, give its row a larger `pool`."
            )
    if row.needs_mpc:
        notes["mpc"] = _mpc(row)
    optima.save(file, reference, row.seed, notes)
    return notes


def _solved(row, setup):
    plant, solver, settings, known = setup.plant, setup.ocp_solver, setup.evaluation, []
    if row.pool:
        more = dcv.draw_scenarios(plant, row.pool, "sobol", row.seed, "guesses")
        found = dcv.solve_scenarios(plant, solver, more, setup.workers, many_modes=True)
        known = [(s, o.modes[0].trajectory) for s, o in zip(more, found, strict=True) if o.modes]
    drawn = dcv.draw_scenarios(plant, settings.scenarios, settings.sampling, row.seed, "test")
    options = {"training": (), "starts": settings.starts, "workers": setup.workers, "known": known}
    return solve_reference(plant, solver, drawn, **options)


def _solved_again(reference, solve, seconds):
    """Give the reference with any optima that `solve` improves, and how well the two agree."""
    plant, found, started = reference.plant, [], time.process_time()
    for scenario, best in zip(reference.scenarios, reference.best, strict=True):
        if found and time.process_time() - started > seconds:
            break
        found.append(solve(posed(plant, scenario, best), best))
    check = _compared(reference, [run.cost if run else None for run in found])
    dropped = [scenario for scenario, _ in reference.unsolved]
    check["dropped_but_solved"] = sum(solve(each, None) is not None for each in dropped)
    better = {i: run for i, run in enumerate(found) if run and run.cost < reference.best[i].cost}
    return with_optima(reference, better), check


def _compared(reference, costs):
    """Compare the first optima with these costs, of which None is a solve that failed."""
    least = max(0.01 * np.mean([each.size for each in reference.best]), 1e-9)
    if reference.plant.horizon.steps == 1:  # a static map costs nothing at its optimum
        least = dcv.scales(reference.plant).cost
    apart = [
        abs(cost - best.cost) / max(best.size, least)
        for cost, best in zip(costs, reference.best, strict=False)
        if cost is not None
    ]
    return {
        "scenarios": len(apart),
        "failed": len(costs) - len(apart),
        "apart": max(apart, default=np.inf),
    }


def _replay(reference):
    plant, costs, jumps, violations = reference.plant, [], [], []
    for scenario, best in zip(reference.scenarios, reference.best, strict=True):
        run, jump = replayed(plant, whole := posed(plant, scenario, best), best)
        costs.append(run.cost)
        jumps.append(jump)
        violations.append(worst_violation(plant, whole, run))
    return _compared(reference, costs) | {"jump": max(jumps), "violation": max(violations)}


def _mpc(row):
    """Run MPC with the estimator and filter of a design, as `evaluation.mpc=true` does."""
    settings = list(_FOR_MPC)
    if row.mpc_scenarios:
        settings += [f"evaluation.scenarios={row.mpc_scenarios}", "dataset.scenarios=16"]
    with tempfile.TemporaryDirectory() as folder:
        overrides = [*row.overrides, *settings, f"hydra.run.dir='{folder}'"]
        metrics = dcv.run(row.case, overrides).metrics
    gap, count = metrics["mpc"]["gap_percent"], metrics["test"]["solved"]
    return {"gap_percent": gap, "scenarios": count, "settings": settings}
