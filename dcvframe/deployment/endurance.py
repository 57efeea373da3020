"""A million steps of the exported C in closed loop, where rounding has time to add up."""

import itertools
from typing import Any

import numpy as np

from ..execution.compiler import NoCompilerError
from ..execution.progress import progress
from ..loop.external import EndlessRun
from ..loop.step import RUNNING
from ..plant.scenarios import Scenario
from ..tape.equations import NotStorableError
from ..verification.bench import Bench
from ..verification.long_runs import continued
from .c_files import Build, policy_files
from .exported_c import ExportedC

STEPS = 1_000_000


def of_the_export(bench: Bench, start: Scenario | None, build: Build) -> dict[str, Any] | None:
    """None if the plant's runs end, or if the policy or the plant cannot be compiled."""
    law = bench.policy.law
    if not (start and law.tape and bench.plant.horizon.kind == "infinite"):
        return None
    try:
        c = ExportedC(law, policy_files(law, "policy", build), "policy", single=build.single)
        return endurance(bench, c, start)
    except (NoCompilerError, NotStorableError):
        return None


def endurance(bench: Bench, c: ExportedC, start: Scenario, steps: int = STEPS) -> dict[str, Any]:
    """A long scenario is played forwards and backwards, so that late laps compare with early ones.

    `dearer_percent` is what the last lap costs above the second, in that one's cost.
    """
    there, limits = continued(bench, start, 0), bench.limits
    d, noise = (np.vstack([each, each[::-1]]) for each in (there.d, there.noise))
    lap, costs = Scenario(start.x0, d, noise), list[float]()
    run = EndlessRun(bench.plant, bench.policy.law, start.x0, c.started())
    found: dict[str, Any] = {"precision": "single" if c.single else "double", "broken": None}
    laps = max(3, -(-steps // lap.steps))
    for memory in progress(
        "Laps of the long run", laps, map(run.through, itertools.repeat(lap, laps))
    ):
        found["steps"], highest = int(memory["done"]), memory["violations"][:-1]
        found["failed"] = bool(memory["outcome"] != RUNNING)
        costs.append(float(memory["cost"]))
        worst = found["broken"]["depth"] if found["broken"] else 0
        is_broken = (highest[limits.physical] > bench.settings.tolerance).any()
        if is_broken and (depth := limits.depth(highest)) > worst:
            row = limits.worst(highest)
            found["broken"] = {
                "limit": limits.names[row],
                "unit": limits.units[row],
                "depth": depth,
            }
            found["broken"] |= {"amount": float(highest[row]), "step": found["steps"]}
        if found["failed"]:
            return found | {"dearer_percent": None}
    # A loop that comes to rest at no cost is judged by the cost of getting there.
    size = max(abs(costs[1]), abs(costs[0]), 1e-300)
    return found | {"dearer_percent": 100 * (costs[-1] - costs[1]) / size}
