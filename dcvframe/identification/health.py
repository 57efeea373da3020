"""Whether a loop in service still behaves as its design does in simulation."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..loop.accurate import run_closed_loop
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios, stretch
from ..plant.step import symbols
from ..plant.trajectory import limit_rows, readings
from ..policy.policy import Policy
from .replay import Replay, Steps, replayed

_HEALTHY, _HORIZONS = 16, 6  # simulated runs, and their length on an infinite horizon
_UNUSUAL, _IN_A_ROW = 6, 3  # times the healthy root mean square; in so many blocks
_LEAST_OFFSET, _LEAST_INNOVATION = 0.005, 0.3  # of an entry's size; standard deviations
_OFTEN = 0.02  # of the steps
_GAP, _FOLLOWS = 0.002, 0.1  # of an input's range; the share of that by which it still moves
_ROWS = 2000  # that are evaluated at once


def health(
    policy: Policy, plant: Plant, runs: Sequence[Steps], assumed: Mapping[str, float]
) -> tuple[dict[str, Any], Array]:
    """The figures with their `findings`, and each block's misfit over the most that is healthy.

    The log lacks the parameters that are `assumed`.
    """
    logged = [replayed(policy, each) for each in runs]
    healthy = [replayed(policy, each) for each in _simulated(policy, plant)]
    whole = _joined(logged)
    ports, count = policy.ports, len(whole.z)
    costs = [_costs(plant, each).mean() for each in healthy]
    misfits = _misfits(plant, logged, healthy)
    lasting = np.lib.stride_tricks.sliding_window_view(np.pad(misfits, (0, _IN_A_ROW)), _IN_A_ROW)
    doubted = whole.suspect.mean(axis=0).tolist()
    figures: dict[str, Any] = {
        "steps": count,
        "in_control": float(whole.steps.writing.mean()),
        "statuses": {name: each / count for name, each in whole.statuses.items()},
        "outside_data": _outside(plant, logged),
        "assumed": dict(assumed),
        "cost": {
            "mean": float(np.nanmean(np.concatenate([_costs(plant, each) for each in logged]))),
            "designed": [float(f(costs)) for f in (np.min, np.mean, np.max)],
        },
        "limits": _limits(plant, logged),
        "suspect": {e.name: share for e, share in zip(ports.measurements, doubted, strict=False)},
        "stuck": dict(zip((e.name for e in ports.inputs), _stuck(policy, whole), strict=True)),
        "misfit": float(lasting.min(axis=1).max()),
        "estimates": _estimates(plant, whole),
    }
    outside = figures["outside_data"] > _OFTEN + 2 * _outside(plant, healthy)
    return figures | _findings(figures, is_outside=outside), misfits


def _findings(figures: dict[str, Any], *, is_outside: bool) -> dict[str, Any]:
    """A faulty sensor or valve misleads a fit, so it is mended first."""
    unsure = ", ".join(map(repr, figures["assumed"]))
    check = f"Add {unsure} to the log, and else check" if unsure else "Check"
    found = {
        f"sensor '{name}'": f"is not believed in {100 * share:.3g} % of the steps. Check it."
        for name, share in figures["suspect"].items()
        if share > _OFTEN
    } | {
        f"input '{name}'": f"does not move when asked in {100 * share:.3g} % of the steps in "
        f"control. {check} whether it sticks."
        for name, share in figures["stuck"].items()
        if share > _OFTEN
    }
    advice = "Mend that, and monitor again." if found else ""
    if figures["misfit"] > 1:
        found["model"] = (
            f"misses the readings by {figures['misfit']:.3g} times what a healthy loop allows. The "
            "plant has changed, or a sensor that no other can check has drifted."
        )
        advice = advice or "Fit the plant to this log, or identify it anew, and design again."
    if is_outside:
        share = 100 * figures["outside_data"]
        found["plant"] = f"is outside the design's data in {share:.3g} % of the steps."
        advice = advice or "Design again, with wider ranges."
    for name, each in figures["limits"].items():
        if each["share"] > _OFTEN:
            found[f"limit '{name}'"] = f"is broken in {100 * each['share']:.3g} % of the steps."
            advice = advice or "Check that the inputs can keep it, and the sensors' declared noise."
    return {"findings": found, "advice": advice or "There is no need to fit or design again."}


def _simulated(policy: Policy, plant: Plant) -> list[Steps]:
    found, horizon = [], plant.horizon
    for each in draw_scenarios(plant, _HEALTHY, "sobol", 0, "healthy"):
        if horizon.kind == "infinite":
            each = stretch(plant, each, 0, _HORIZONS * horizon.steps)
        if (run := run_closed_loop(plant, policy, each)).finished:
            u, y = run.trajectory.u, readings(plant, each, run.trajectory.x[:-1])
            late = [policy.window.arriving(step) for step in range(len(y))]
            found.append(Steps(y[late, : len(plant.measurements)], u, u, np.ones(len(u), bool)))
    return found


def _joined(replays: Sequence[Replay]) -> Replay:
    steps = Steps(*map(np.concatenate, zip(*(each.steps for each in replays), strict=True)))
    arrays: Any = map(np.concatenate, zip(*(each[1:-1] for each in replays), strict=True))
    return Replay._make([steps, *arrays, sum((each.statuses for each in replays), Counter[str]())])


def _misfits(plant: Plant, logged: Sequence[Replay], healthy: Sequence[Replay]) -> Array:
    """Of the offsets and innovations, as means over blocks of a horizon. The first only settles."""

    def blocks(replays: Sequence[Replay]) -> Array:
        found, size = [], plant.horizon.steps
        for each in replays:
            both = np.hstack([each.offsets, each.innovations])
            if plant.horizon.kind == "infinite":
                both = both[size : len(both) // size * size].reshape(-1, size, both.shape[1])
            found.append(both.mean(axis=-2).reshape(-1, both.shape[-1]))
        return np.vstack(found)

    widths = healthy[0].offsets.shape[1], healthy[0].innovations.shape[1]
    least = np.repeat([_LEAST_OFFSET, _LEAST_INNOVATION], widths)
    allowed = np.maximum(_UNUSUAL * np.sqrt(np.mean(blocks(healthy) ** 2, axis=0)), least)
    return np.asarray((np.abs(blocks(logged)) / allowed).max(axis=1))


def _stuck(policy: Policy, replay: Replay) -> list[float]:
    u, writing = replay.steps.u, replay.steps.writing[1:]
    gaps = np.abs(replay.asked - u)[1:]
    is_stuck = (gaps > 2 * _GAP * policy.ports.radius) & (
        np.abs(np.diff(u, axis=0)) < _FOLLOWS * gaps
    )
    return list((is_stuck[writing].sum(axis=0) / max(writing.sum(), 1)).tolist())


def _started_up(plant: Plant, values: Array | Mask) -> Array | Mask:
    """A plant that runs for ever may start cold, so its first horizon does not count."""
    return values[min(plant.horizon.steps * (plant.horizon.kind == "infinite"), len(values) // 2) :]


def _outside(plant: Plant, replays: Sequence[Replay]) -> float:
    return float(np.concatenate([_started_up(plant, each.outside) for each in replays]).mean())


def _costs(plant: Plant, replay: Replay) -> Array:
    """Of each step, from the estimate."""
    x, u, d = symbols(plant)
    cost = plant.running_cost(x, u, d) * (1 if plant.discrete else plant.horizon.dt)
    function = ca.Function(
        "cost", [ca.vertcat(x, d), u], [ca.densify(cost + plant.step_cost(x, u, d))]
    )
    return np.asarray(_started_up(plant, _by_rows(function, replay.z, replay.steps.u)[:, 0]))


def _limits(plant: Plant, replays: Sequence[Replay]) -> dict[str, dict[str, float]]:
    """By the estimates: the share of steps in which each is broken, and how far at most."""
    limits, n_x = limit_rows(plant), len(plant.states)
    rows = np.vstack(
        [
            _by_rows(limits.function, r.z[:-1, :n_x], r.steps.u[:-1], r.z[:-1, n_x:], r.z[1:, :n_x])
            for r in replays
            if len(r.z) > 1
        ]
    )
    names, found = np.array(limits.names[: limits.running]), {}
    for name in dict.fromkeys(names.tolist()):
        own = np.nan_to_num(rows[:, : limits.running][:, names == name]).max(axis=1)
        found[name] = {"share": float((own > 1e-6).mean()), "worst": float(own.max())}
    return found


def _estimates(plant: Plant, replay: Replay) -> dict[str, list[float]]:
    """Each disturbance's mean in the first quarter of the log, and in the last."""
    d, quarter = replay.z[:, len(plant.states) :].T, max(1, len(replay.z) // 4)
    return {
        each.name: [float(own[:quarter].mean()), float(own[-quarter:].mean())]
        for each, own in zip(plant.disturbances, d, strict=True)
        if each.name not in [parameter.name for parameter in plant.parameters]
    }


def _by_rows(function: ca.Function, *arguments: Array) -> Array:
    starts = range(0, len(arguments[0]), _ROWS)
    return np.vstack([call_rows(function, *(a[s : s + _ROWS] for a in arguments)) for s in starts])
