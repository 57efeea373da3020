"""A matrix of transfer functions, with a dead time for each path, as the arguments of a plant."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..plant import checks
from ..plant.symbols import Expression, Symbols
from ..plant.variables import (
    Algebraic,
    Disturbance,
    Echo,
    Horizon,
    Input,
    Measurement,
    State,
    quantile,
    resting_value,
)
from ..plant.vectors import entries

_AWAY = 0.2  # of what a step to an end of its range does to a path: how far from rest it starts


class Path(NamedTuple):
    """In the observable canonical form, so its first state is its output, but for d."""

    row: int
    column: int
    a: Array
    b: Array
    d: float


def paths(numerators: Any, denominators: Any) -> list[Path]:
    """Those that are not zero, by rows."""
    found = []
    for row, column in np.ndindex(len(numerators), len(numerators[0])):
        given = numerators[row][column], denominators[row][column]
        try:
            above, below = (np.trim_zeros(np.array(each, float).ravel(), "f") for each in given)
        except (TypeError, ValueError):
            above = below = np.zeros(0)
        if not (len(below) and np.isfinite([*above, *below]).all()):
            raise DCVError(
                f"the path [{row}, {column}] is {given}; give real, finite coefficients, and a "
                "denominator that is not zero."
            )
        if len(above) > len(below):
            raise DCVError(f"the path [{row}, {column}] has more zeros than poles; add a lag.")
        if len(above):
            above, below = np.pad(above, (len(below) - len(above), 0)) / below[0], below / below[0]
            a = np.eye(len(below) - 1, k=1)
            a[:, :1] = -below[1:, None]
            found.append(Path(row, column, a, (above - above[0] * below)[1:], above[0]))
    return found


def transfer_model(
    system: Any,
    dead_times: Any,
    outputs: Sequence[Measurement],
    inputs: Sequence[Input],
    disturbances: Sequence[Disturbance],
    horizon: Horizon,
) -> dict[str, Any]:
    """The states with their equations, the outputs as algebraic states, and the sensors."""
    checks.check_declarations([State("(x)", initial=0)], inputs, disturbances, ())
    checks.check_kind(Measurement, outputs)
    checks.check_horizon(horizon)
    numerators, denominators, discrete = _table(system, horizon.dt)
    names = [each.name for each in entries(outputs)]
    columns: list[Any] = [*entries(inputs), *entries(disturbances)]
    shape = len(names), len(columns)
    if (len(numerators), *set(map(len, numerators))) != shape:
        raise DCVError(
            f"{shape[0]} outputs and {shape[1]} inputs and disturbances need a table of "
            f"{shape[0]} rows and {shape[1]} columns; the rows have {list(map(len, numerators))}."
        )
    _check_labels(system, names, [each.name for each in columns])
    steps, own = _steps(dead_times, shape, horizon.dt), paths(numerators, denominators)
    echoes, states = {}, {}
    for path in own:
        source, name = columns[path.column], f"{names[path.row]} from {columns[path.column].name}"
        delay = steps[path.row, path.column] + getattr(source, "delay", 0)
        echoes[name] = Echo(f"({name})", source=source.name, delay=delay)
        if len(path.a):
            states[name] = _state(name, path, source, horizon, discrete=discrete)
    named = list(zip(echoes, own, strict=True))

    def rates(v: Symbols) -> dict[str, Expression]:
        moving = ((name, path) for name, path in named if name in states)
        return {n: ca.sparsify(ca.DM(p.a)) @ v[n] + ca.DM(p.b) * v[f"({n})"] for n, p in moving}

    def residuals(v: Symbols) -> Expression:
        found = ca.vertcat(*(v[name] for name in names))
        for name, path in named:
            found[path.row] -= path.d * v[f"({name})"] + (v[name][0] if name in states else 0)
        return found

    told = [Measurement(each.name, size=each.size) for each in disturbances if each.measured]
    return {
        "states": list(states.values()),
        "inputs": [*inputs, *echoes.values()],
        "next_state" if discrete else "ode": rates,
        "algebraics": [Algebraic(each.name, size=each.size, unit=each.unit) for each in outputs],
        "residuals": residuals,
        "measurements": [*outputs, *told],
    }


def _table(system: Any, dt: float) -> tuple[Any, Any, bool]:
    """Numerators and denominators by row and column, and whether they are in discrete time."""
    rows = system if isinstance(system, list) else [[system]]
    if hasattr(system, "noutputs") and hasattr(system, "num"):  # python-control's
        rows = [[system[i, j] for j in range(system.ninputs)] for i in range(system.noutputs)]
    if not all(isinstance(row, list) for row in rows):
        raise DCVError("give the table as a list of rows, each a list of transfer functions.")
    pairs = [[_pair(each) for each in row] for row in rows]
    times = {getattr(e, "dt", None) or 0 for row in rows for e in row if _is_dynamic(e)}
    if any(each and each is not True and not math.isclose(each, dt) for each in times) or (
        any(times) and not all(times)
    ):
        raise DCVError(f"the paths have dt={sorted(times)} and the horizon dt={dt:g}; use one.")
    return (
        [[n for n, _ in row] for row in pairs],
        [[d for _, d in row] for row in pairs],
        any(times),
    )


def _is_dynamic(entry: Any) -> bool:
    return np.size(_pair(entry)[1]) > 1


def _pair(entry: Any) -> tuple[Any, Any]:
    entry = entry.to_tf() if hasattr(entry, "to_tf") else entry
    if isinstance(entry, Real):
        return entry, 1
    if isinstance(entry, tuple) and len(entry) == 2:
        return entry
    if hasattr(entry, "num") and getattr(entry, "issiso", lambda: np.ndim(entry.num) == 1)():
        return entry.num, entry.den
    raise DCVError(
        f"{entry!r} is no transfer function; give (numerator, denominator), a gain, or one from "
        "scipy.signal.TransferFunction or control.tf."
    )


def _check_labels(system: Any, outputs: list[str], inputs: list[str]) -> None:
    for kind, names in (("output", outputs), ("input", inputs)):
        labels = list(getattr(system, f"{kind}_labels", None) or names)
        if any(name in labels and name != label for name, label in zip(names, labels, strict=True)):
            raise DCVError(f"the system's {kind}s are {labels}; declare them in that order.")


def _steps(dead_times: Any, shape: tuple[int, int], dt: float) -> Array:
    try:
        times = np.array(dead_times, float)
        times = times.reshape(shape) if times.ndim == 1 and 1 in shape else times
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.shape not in ((), shape) or not ((times >= 0) & (times < np.inf)).all():
        raise DCVError(
            f"dead_times is {dead_times}; give one time of 0 or more, or a table of {shape[0]} "
            f"rows and {shape[1]} columns."
        )
    return np.broadcast_to(times / dt, shape)


def _state(
    name: str, path: Path, source: Input | Disturbance, horizon: Horizon, *, discrete: bool
) -> State:
    """It starts near the rest that its source gives, or near zero if it has none."""
    from scipy.linalg import expm  # slow to import, and a running policy has no use for it

    if isinstance(source, Input):
        if source.values:
            source = replace(source, bounds=(min(source.values), max(source.values)))
        checks.check_variables((), [source], ())
        level, radius = resting_value(source), np.ptp(source.bounds) / 2
    else:
        checks.check_variables((), (), [source])
        level, radius = quantile(source.values, 0.5), quantile(source.values, 1)
        radius -= level
    n = len(path.a)
    block = np.block([[path.a, path.b[:, None]], [np.zeros((1, n)), np.full((1, 1), discrete)]])
    step = block if discrete else expm(horizon.dt * block)
    growth = np.abs(np.linalg.eigvals(step[:n, :n])).max()
    # A path that never settles is followed only until it has grown by a factor of e.
    steps = horizon.steps if growth < 1 - 1e-9 else 1 / max(np.log(growth), 4 / horizon.steps)
    course = [np.linalg.matrix_power(step, k + 1)[:n, n] for k in range(math.ceil(steps))]
    reach, rest = _AWAY * radius * np.abs(course).max(axis=0), np.zeros(n)
    if growth < 1 - 1e-9:
        rest = np.linalg.solve(np.eye(n) - step[:n, :n], step[:n, n]) * level
    ends: Any = rest - reach, rest + reach
    return State(name, initial=ends, size=n if n > 1 else None)
