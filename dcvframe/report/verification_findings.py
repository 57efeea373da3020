"""What the many runs, the search and the long runs found wrong."""

from collections.abc import Iterator, Mapping
from typing import Any

from .grades import FAR, Finding, Fitness, by, quantity
from .tables import gap, number

_OFTEN = 0.01  # of the runs
# Of a limit's scale: what is hardly seen, what is clearly a violation, and what is far.
_SLIGHT, _CLEAR, _DEEP = 1e-3, 5e-3, 0.1


def in_the_verification(metrics: Mapping[str, Any], *, is_excused: bool) -> Iterator[Finding]:
    """A loss `is_excused` where MPC shares it, and the costliest runs then say nothing."""
    if not (found := metrics.get("verification")):
        return
    test = metrics["test"]
    yield from _in_the_runs(found)
    yield from _in_the_search(found)
    for name, each in found["limits"].items():
        margin = each["margin_between"]
        if margin is not None and -margin > max(_CLEAR * each["scale"], test["tolerance"]):
            amount, where = quantity(-margin, each["unit"]), each["scenario_between"]
            text = f"it passes '{name}' by {amount} between the sampling instants, in {where}"
            yield Finding(Fitness.CARE, text, check=name)
    loss = (found["costliest"] or {}).get("gap_percent")
    if loss and loss > FAR * test["loss_limit_percent"] and not is_excused:
        text = f"it loses {gap(loss)} % in {found['costliest']['scenario']}, one of the costliest"
        yield Finding(Fitness.CARE, text, loss / FAR, check="cost")
    if found["long"]:
        yield from _in_the_long_runs(found["long"])
    if found.get("endurance"):
        yield from in_the_endurance_run(found["endurance"], test["loss_limit_percent"])


def _broken_runs(found: Mapping[str, Any]) -> str:
    feasible = found["runs"] - found["infeasible"]
    return f"{'about ' * found['estimated']}{found['broken']:,} of {feasible:,} runs"


def _against_the_risk(found: Mapping[str, Any]) -> Finding:
    """It is kept, or exceeded, only where the runs show that at the level of confidence."""
    risk, share = found["risk_percent"], _broken_runs(found)
    if 100 - found["least_kept_percent"] <= risk:
        text = f"it keeps its risk of {risk:g} %, with {share} past a limit"
        return Finding(Fitness.FIT, text, 0, check="runs")
    if found["least_broken_percent"] > risk:
        text = f"it BROKE a limit in {share}, which is more than its risk of {risk:g} %"
        return Finding(Fitness.UNFIT, text, check="runs")
    text = f"with {share} past a limit, its risk of {risk:g} % is not confirmed; verify more runs"
    return Finding(Fitness.CARE, text, check="runs")


def _in_the_runs(found: Mapping[str, Any]) -> Iterator[Finding]:
    if found.get("risk_percent") and not found["failed"]:
        yield _against_the_risk(found)
        return
    if not (worst := found["worst_run"]):
        return
    feasible = found["runs"] - found["infeasible"]
    share = _broken_runs(found)
    if worst["failed"]:
        text = f"it FAILED in {worst['scenario']}, and failed or broke a limit in {share}"
        yield Finding(Fitness.UNFIT, text, check="runs")
        return
    what = f"'{worst['limit']}'{by(worst['amount'], worst['unit'])}" if "limit" in worst else "one"
    text = f"it BROKE a limit in {share}, and {what} in {worst['scenario']}"
    depth = worst.get("depth", 0)
    is_deep = depth is None or depth > _DEEP
    fitness = Fitness.UNFIT if is_deep or found["broken"] > _OFTEN * feasible else Fitness.CARE
    if found["as_the_filter_allows"] and not is_deep:
        text = f"rare noise takes it past a limit in {share}, as safety.sigmas allows"
        yield Finding(Fitness.FIT, text, 0, check="runs")
        return
    yield from (Finding(fitness, text, check=each) for each in ("runs", worst.get("limit", "")))


def _in_the_search(found: Mapping[str, Any]) -> Iterator[Finding]:
    worst = found["worst_found"]
    if not worst or not worst["is_broken"] or worst == found["worst_run"]:
        return
    if worst["failed"]:
        yield Finding(Fitness.CARE, f"it FAILED in {worst['scenario']}", check="worst case")
    elif "limit" in worst and not found.get("risk_percent"):  # which accepts rare cases
        amount, depth = by(worst["amount"], worst["unit"]), worst["depth"]
        text = f"it breaks '{worst['limit']}'{amount} in {worst['scenario']}"
        is_slight = depth is not None and depth < (_DEEP if worst["by_noise"] else _SLIGHT)
        fitness, loss = (Fitness.FIT, 0.0) if is_slight else (Fitness.CARE, float("inf"))
        text += ", with unlucky noise" * worst["by_noise"]
        yield from (Finding(fitness, text, loss, check=e) for e in ("worst case", worst["limit"]))


def _in_the_long_runs(long: Mapping[str, Any]) -> Iterator[Finding]:
    for kind in ("drifts", "cycles"):
        if names := long[kind]:
            text = (
                f"the loop does not settle: after {long['steps']:,} steps '{names[0]}' still {kind}"
            )
            yield Finding(Fitness.CARE, text, check="long runs")
    if not (broken := long["broken"]):
        return
    where, depth = f"step {broken['step']:,} of {broken['scenario']}", broken.get("depth", 1)
    if "limit" in broken:
        text = f"it BROKE '{broken['limit']}'{by(broken['amount'], broken['unit'])}, from {where}"
    else:
        text = f"it FAILED in {where}"
    is_deep = broken["failed"] or depth is None or depth > (_CLEAR if broken["is_quiet"] else _DEEP)
    if is_deep or not broken["by_noise"]:
        fitness = Fitness.UNFIT if is_deep and broken["is_quiet"] else Fitness.CARE
        yield from (Finding(fitness, text, check=e) for e in ("long runs", broken.get("limit", "")))


def in_the_endurance_run(run: Mapping[str, Any], loss_limit: float) -> Iterator[Finding]:
    what, steps = f"its C in {run['precision']} precision", f"{run['steps']:,} steps"
    if run["failed"]:
        yield Finding(Fitness.UNFIT, f"{what} FAILED after {steps}", check="export")
    elif (dearer := run["dearer_percent"] or 0) > loss_limit:
        text = f"{what} costs {number(dearer)} % more after {steps} than at first"
        yield Finding(Fitness.CARE, text, check="export")
    if (broken := run["broken"]) and (broken["depth"] is None or broken["depth"] > _DEEP):
        amount = by(broken["amount"], broken["unit"])
        text = f"{what} BROKE '{broken['limit']}'{amount} within {broken['step']:,} steps"
        yield Finding(Fitness.CARE, text, check="export")
