"""A policy's sizes and numbers, from which the C's macros and structs are generated."""

from typing import Any, cast, get_args

import numpy as np

from ..base.arrays import Array, Indices, Record, record
from ..base.errors import DCVError
from .branches import BranchDCV
from .c_single import EXACT, LEAN_STEPS, Build
from .guard import Guard
from .held_inputs import HeldInputs
from .law import Law
from .network import Activation, Network, NetworkDCV, direct_gain
from .online_solver import Search
from .plan import most_active

_REGISTERS = 28  # that a scalar FPU has for sums
_BATCH = 8  # inputs that are tried together
_UNLIMITED = 2.0  # a change by the whole scaled range
_OBSERVER_DATA = (
    *("start", "start_spread", "start_errors", "sizes", "limits", "drift", "jumps", "reach"),
    *("mismatch", "least", "threshold", "sensors", "linearisations"),
)


def why_not_compilable(law: Law) -> str:
    """Empty if the C runtime computes what this law does."""
    if type(law.dcv) is BranchDCV:
        return ""
    if type(law.dcv) is not NetworkDCV:
        kind = type(law.dcv).__name__
        return f"Its model gives a {kind}, and only a NetworkDCV or a BranchDCV has a C form."
    if law.solver.compiled_as() is None:
        return f"Its online solver, {type(law.solver).__name__}, has no C form; use grid or newton."
    return ""


def sizes(law: Law, build: Build = EXACT) -> dict[str, int]:
    """The macros that the C files expect."""
    dcv, window, safety = _networks(law), law.features.window, law.safety
    for net in filter(None, (dcv.h, dcv.cost)):
        if net.shortcut.shape[1] != law.features.size:
            raise DCVError(
                f"The model's network reads {net.shortcut.shape[1]} features, but there are "
                f"{law.features.size}. Size it by `task.features.size`."
            )
    layers = [net.biases[:-1] for net in (dcv.h, dcv.cost) if net]
    widest = max((len(bias) for biases in layers for bias in biases), default=1)
    width, direct = -(-widest // 4) * 4, bool(direct_gain(law.dcv, law.features))
    prediction, steps = law.prediction, law.rollout.steps if law.rollout else 0
    held = prediction if isinstance(prediction, HeldInputs) else None
    return {
        **_observer_sizes(law),
        "N_Y": window.n_y,
        "N_U": window.n_u,
        "N_PREVIEWS": len(window.previews),
        "N_PREVIEWED": window.n_previewed,
        "N_VALUES": law.switching.values.shape[1] if law.switching else 0,
        "HAS_TOUCH_UP": int(bool(law.touch_up)),
        "DELAY": window.delay,
        "N_WINDOW": window.size,
        "AT_INPUTS": window.input(1).start,
        "PAST_INPUTS": window.past_inputs,
        "N_FORECAST": law.features.forecast.size if law.features.forecast else 0,
        "WIDTH": width,
        "BLOCK": max(each for each in range(4, _REGISTERS + 1, 4) if width % each == 0),
        "BATCH": 1 if build.single else _BATCH,
        "LEAN": int(build.lean and can_be_lean(law)),
        "DIRECT": int(direct),
        "HAS_COST": int(dcv.cost is not None and not direct),
        "DEPTH": max(1, *map(len, layers)),
        "N_CIRCLE": len(_periodic(law)),
        "N_OUT": max(window.n_u, len(dcv.h.biases[-1])),
        "N_BRANCHES": law.dcv.count if isinstance(law.dcv, BranchDCV) else 0,
        "ROLLOUT_STEPS": min(steps, LEAN_STEPS) if build.lean else steps,
        "N_POINTS": len(_search(law).grid(window.n_u)),
        "N_ROWS": len(prediction.margins) if prediction else 0,
        "N_Z": estimator.size1_out(0) if (estimator := law.features.estimator) else 0,
        "N_CORNERS": len(held.corners) if held else 0,
        "N_BACKUPS": len(held.backups) if held else 0,
        "N_CANDIDATES": len(safety.candidates) if safety and prediction else 0,
    }


def model_data(law: Law, build: Build = EXACT) -> Record:
    """The struct `model`. A scaling is its centre and then its radius."""
    dcv, features, search, n = _networks(law), law.features, _search(law), sizes(law, build)
    safety, prediction = law.safety, law.prediction
    candidates = safety.candidates if safety and prediction else None

    def scaling(each: Any, size: int) -> Array:
        return _padded([each.centre, each.radius] if each else None, 2, size)

    def predicted(name: str, *shape: int) -> Array:
        return _padded(getattr(prediction, name, None), *shape)

    members = {
        "h": _network(dcv.h, n),
        **({"cost": _network(dcv.cost, n)} if dcv.cost and n["HAS_COST"] else {}),
        "input_scaling": scaling(features.input_scaling, n["N_U"]),
        "window_scaling": scaling(features.window_scaling, n["N_WINDOW"]),
        "periods": _padded(features.window_scaling.period, n["N_WINDOW"]),
        "periodic": _padded(_periodic(law), n["N_CIRCLE"]),
        "coverage": scaling(features.coverage or features.window_scaling, n["N_WINDOW"]),
        "forecast_scaling": scaling(features.forecast_scaling, n["N_FORECAST"]),
        "bounds": np.array([law.ports.lower_bounds, law.ports.upper_bounds]),
        "padding": np.array(features.window.padding),
        "points": _padded(search.grid(n["N_U"]), n["N_POINTS"], n["N_U"]),
        "positive_gain": dcv.positive_gain,
        "trained_gain": dcv.trained_gain or 0,
        "direct_gain": direct_gain(law.dcv, features),
        **{name: getattr(law.dcv, name, 0) for name in ("least_cost", "cost_range")},
        "rollout_horizon": law.rollout.horizon if law.rollout else 0,
        "tolerance": search.tolerance,
        "max_iterations": search.max_iterations,
        "max_age": features.window.max_age,
        "rates": safety.rates if safety else np.full(n["N_U"], _UNLIMITED),
        "anchored": law.anchored.astype(float),
        "previews": _padded(features.window.previews, n["N_PREVIEWS"], 3),
        "preview_end": np.inf if (end := features.window.preview_end) is None else end,
        **(vars(law.switching) if law.switching else {}),
        "known": predicted("known", n["N_Z"]),
        "corners": predicted("corners", n["N_CORNERS"], n["N_Z"]),
        "backups": predicted("backups", n["N_BACKUPS"], n["N_U"]),
        "candidates": _padded(candidates, n["N_CANDIDATES"], n["N_U"]),
        "margins": predicted("margins", n["N_ROWS"]),
        **{name: getattr(prediction, name, 0) for name in ("substeps", "lookahead", "horizon")},
        "typical": predicted("typical", n["N_ROWS"]),
        "sigmas": getattr(prediction, "sigmas", 0),
    }
    if observer := law.observer:
        members |= {name: np.array(getattr(observer, name)) for name in _OBSERVER_DATA}
        members |= {name: getattr(observer.model, name) for name in ("kept", "rest")}
        members["curvature"] = _padded(observer.curvature, *observer.curvature.shape)
        members["model_substeps"] = observer.model.substeps
    if n["LEAN"]:
        del members["points"]
    return build.model(record(members), searches=bool(n["LEAN"]))


def can_be_lean(law: Law) -> bool:
    """Whether it has a search that a few points may replace, or a long forecast."""
    if isinstance(law.dcv, BranchDCV):
        return bool(law.rollout and law.rollout.steps > LEAN_STEPS)
    return bool(_search(law).points and _networks(law).trained_gain)


def _observer_sizes(law: Law) -> dict[str, int]:
    found = {
        "N_SENSORS": len(law.ports.measurements),
        "N_STATE": 0,
        "FEEDS": int(bool(law.estimator)),
    }
    if observer := law.observer:
        lookahead = law.prediction.lookahead if isinstance(law.prediction, Guard) else 0
        rows = len(law.prediction.margins) if law.prediction else 0
        found |= {
            "N_STATE": len(observer.start),
            # Only a safety filter reads the others.
            "N_SPREADS": len(law.blank_memory()["spreads"]) if lookahead else 1,
            "N_ERRORS": len(observer.start_errors),
            "N_RECENT": observer.recent,
            "N_CURVED": len(observer.curvature),
            "HAS_SHIFT": int(bool(observer.model.shift)),
            "HAS_FINISH": int(bool(observer.model.finish)),
            "HAS_RESUME": int(bool(observer.resume)),
            "LOOKAHEAD": lookahead,
            "CONCEDES": int(getattr(law.prediction, "concedes", False)),
            "N_CORNERS_NOW": 2 * rows if len(observer.start_errors) > 1 else 1,
            "N_ACTIVE": most_active(lookahead, len(law.ports.inputs)),
        }
    return found


def _search(law: Law) -> Search:
    unused = isinstance(law.dcv, BranchDCV) or direct_gain(law.dcv, law.features)
    return Search(0, 0, 0) if unused else cast(Search, law.solver.compiled_as())


def _networks(law: Law) -> NetworkDCV:
    dcv = law.dcv
    return dcv.networks if isinstance(dcv, BranchDCV) else cast(NetworkDCV, dcv)


def _periodic(law: Law) -> Indices:
    return np.flatnonzero(_padded(law.features.window_scaling.period, 1 + law.features.window.size))


def _network(net: Network, n: dict[str, int]) -> Record:
    """The struct `network`. Matrices go [from][to], and narrower layers are padded with zeros."""
    n_u, n_out, width, depth = n["N_U"], n["N_OUT"], n["WIDTH"], len(net.weights) - 1
    columns = np.arange(net.shortcut.shape[1])
    window = np.append(
        columns[n_u : n_u + n["N_WINDOW"]], columns[len(columns) - 2 * n["N_CIRCLE"] :]
    )
    varying = np.setdiff1d(columns, window)
    first = net.weights[0].T if depth else np.zeros((len(columns), 1))
    direct = net.shortcut if depth else net.shortcut + net.weights[0]
    hidden = [_padded(weight.T, width, width) for weight in net.weights[1:-1]]
    members = {
        "from_varying": _padded(first[varying], len(varying), width),
        "from_window": _padded(first[window], len(window), width),
        "hidden": _padded(hidden, n["DEPTH"] - 1, width, width),
        "bias": _padded([_padded(bias, width) for bias in net.biases[:-1]], n["DEPTH"], width),
        "last": _padded(net.weights[-1] if depth else None, n_out, width),
        "direct_varying": _padded(direct[:, varying], n_out, len(varying)),
        "direct_window": _padded(direct[:, window], n_out, len(window)),
        "offset": _padded(net.biases[-1], n_out),
        "depth": depth,
        "activation": get_args(Activation).index(net.activation),
    }
    return record(members)


def _padded(values: Any, *shape: int) -> Array:
    """`values` in the corner of an array of zeros, with at least one entry on each axis."""
    result = np.zeros(np.maximum(shape, 1))
    if values is not None and np.size(values):
        result[tuple(map(slice, np.shape(values)))] = values
    return result
