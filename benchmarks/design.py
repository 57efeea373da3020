"""The cost of offline design, mostly on `luus`. Imports are done before any clock starts."""

import functools
import json
import os
import resource
import runpy
import sys
import threading
import time
from pathlib import Path

import psutil
import scipy.stats  # noqa: F401

import dcvframe as dcv
import dcvframe_plugins.models.training  # noqa: F401
from dcvframe.app.config import compose, with_plant_file
from dcvframe.app.pipeline import Pipeline
from dcvframe.app.settings import build_setup
from dcvframe.evaluation.performance import evaluate

SCENARIOS = 1600  # as in the paper
COLD_SCENARIOS = 480  # about as much work


def pipeline(*overrides, case="luus"):
    return Pipeline(build_setup(compose([f"case={case}", *overrides])[0]), Path())


def policy(workers):
    """Default settings, up to a compiled policy that has passed validation."""
    started = time.perf_counter()
    run = pipeline(f"workers={workers}")
    design = run.design(run.dataset())
    seconds = time.perf_counter() - started
    reference = run.reference(design.dataset, design.policy)
    gap = evaluate(design.policy, reference, run.setup.workers).gap
    return {"seconds": seconds, "gap_percent": 100 * gap}


def solves():
    """All that dataset generation does for the optima: multistart, checks, compiling, caching."""
    return _solves(pipeline("workers=1").setup, SCENARIOS)


def twice(workers, case, count):
    """As `solves`, and then as many others, for which nothing is left to start or compile."""
    setup = pipeline(f"workers={workers}", case=case).setup
    first, second = (_solves(setup, int(count), purpose) for purpose in ("training", "further"))
    return first | {"once_started": second["per_second"]}


def _solves(setup, count, purpose="training"):
    solve = functools.partial(dcv.solve_scenarios, setup.plant, setup.ocp_solver)
    return _rate(setup, lambda scenarios: solve(scenarios, setup.workers), count, purpose)


def cold():
    """IPOPT on the same program, once for each scenario, from its initial state held."""
    setup = pipeline("ocp_solver=ipopt").setup

    def loop(scenarios):
        return [dcv.find_optima(setup.plant, setup.ocp_solver, each, [0]) for each in scenarios]

    loop(dcv.draw_scenarios(setup.plant, 1, "random", 0, "set-up"))
    return _rate(setup, loop, COLD_SCENARIOS)


def column(solver):
    """With `ipopt` a cold loop, and with `auto` all that dataset generation does.

    Both solve a few other scenarios first, so that neither counts its building.
    """
    setup = pipeline("workers=1", f"ocp_solver={solver}", case="column").setup

    def loop(scenarios):
        return [dcv.find_optima(setup.plant, setup.ocp_solver, each, [0]) for each in scenarios]

    def ours(scenarios):
        return dcv.solve_scenarios(setup.plant, setup.ocp_solver, scenarios, setup.workers)

    loop(dcv.draw_scenarios(setup.plant, 2, "random", 0, "set-up"))
    return _rate(setup, *((loop, 8) if solver == "ipopt" else (ours, 256)))


def _rate(setup, solve, count, purpose="training"):
    scenarios = dcv.draw_scenarios(setup.plant, count, "sobol", 0, purpose)
    started, used = time.perf_counter(), _core_seconds()
    costs = [each.modes[0].trajectory.cost for each in solve(scenarios)]
    return {
        "per_second": count / (time.perf_counter() - started),
        "per_core_second": count / (_core_seconds() - used),
        "costs": costs,
    }


def _core_seconds():
    """Of this process and of the compilers that it ran."""
    return sum(os.times()[:4])


def growth(count):
    """Each stage's seconds and peak resident MB, with every number of scenarios in proportion."""
    others = [f"{section}.scenarios={int(count) // 4}" for section in ("refinement", "evaluation")]
    run, peaks = pipeline("workers=1", f"dataset.scenarios={count}", *others), {}

    def watch():
        while True:
            stage, size = len(run.seconds), psutil.Process().memory_info().rss / 1e6
            peaks[stage] = max(peaks.get(stage, 0), size)
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    design = run.design(run.dataset())
    run.assess(run.policies(design), run.reference(design.dataset, design.policy))
    return {name: (seconds, peaks[i]) for i, (name, seconds) in enumerate(run.seconds.items())}


def chain(states, *overrides):
    """Default settings on the chain of masses, with no baseline, stress tests or report."""
    made = runpy.run_path(Path(__file__).parents[1] / "scoreboard/plants/chain.py")
    Path("chain.py").write_text(
        f"import runpy\nplant = runpy.run_path({str(made['__file__'])!r})['plant']({int(states)})"
    )
    chosen = with_plant_file(["chain.py", "seed=4102", "evaluation.stress=false", *overrides])
    run = Pipeline(build_setup(compose(chosen)[0]), Path())
    design, plant = run.design(run.dataset()), run.setup.plant
    seconds = sum(run.seconds.values())
    main = run.assess({"policy": design.policy}, run.reference(design.dataset, design.policy)).main
    lqr = evaluate(made["ClippedLQR"](plant), main.reference, run.setup.workers)
    return [
        *(str(len(each)) for each in (plant.states, plant.inputs)),
        *(seconds, sum(run.seconds.values())),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
        *(main.metrics()["step_microseconds"], 100 * main.gap, 100 * lqr.gap),
    ]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
