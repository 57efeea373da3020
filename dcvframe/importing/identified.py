"""A model that was identified from data: its form, its storage, and a plant's arguments from it."""

import dataclasses
import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pydantic import TypeAdapter

from ..base.arrays import Array
from ..base.errors import DCVError
from ..base.stored_format import Format
from ..plant import checks
from ..plant.symbols import Expression, Symbols
from ..plant.variables import (
    Algebraic,
    Disturbance,
    Drift,
    Echo,
    Horizon,
    Input,
    Measurement,
    State,
    in_seconds,
    quantile,
)

MODEL = Format("model", version=1)
_FIGURES = "time", "noise", "error", "drift"
_STEPS, _SETTLING = 60, 6  # of the default horizon, and the time constants that it spans
_BEYOND = 0.05  # of the data's range, which still counts as covered
_ERRORS = 3  # times the root mean square: the range of a model's error


class Weights(NamedTuple):
    """x' = linear[:n] z + outer[:n] tanh(inner z), with z = (x, u, 1), in scaled signals and time.

    The output is the same with the last rows, `sensing` for `inner`, and u = 0.
    """

    linear: Any
    inner: Any
    sensing: Any
    outer: Any

    def rates(self, x: Expression, u: Expression) -> Expression:
        z = ca.vertcat(x, u, 1)
        return self.linear[:-1, :] @ z + self.outer[:-1, :] @ ca.tanh(self.inner @ z)

    def output(self, x: Expression) -> Expression:
        z = ca.vertcat(x, ca.SX.zeros(self.linear.shape[1] - x.shape[0] - 1), 1)
        return self.linear[-1, :] @ z + self.outer[-1, :] @ ca.tanh(self.sensing @ z)


@dataclass(frozen=True)
class Recorded:
    """A signal, with the range that the data covers."""

    name: str
    unit: str
    low: float
    high: float

    def scaled(self, value: Any) -> Any:
        return (2 * value - self.low - self.high) / (self.high - self.low)

    def unscaled(self, value: Any) -> Any:
        return (self.low + self.high + value * (self.high - self.low)) / 2


@dataclass(frozen=True, eq=False)
class Response:
    """How one output follows all inputs. Its states have about unit variance in the data.

    Attributes:
        time: The unit of its scaled time.
        dead_times: Of each input.
        error: Of a free run, as a root mean square.
        drift: The variance which that error gains in a unit of time.
    """

    output: Recorded
    weights: Weights
    time: float
    dead_times: Array
    noise: float = 0.0
    error: float = 0.0
    drift: float = 0.0

    @property
    def order(self) -> int:
        return len(self.weights.linear) - 1

    @property
    def poles(self) -> Array:
        """Of its linear part."""
        return np.asarray(np.linalg.eigvals(self.weights.linear[:-1, : self.order]) / self.time)


@dataclass(frozen=True, eq=False)
class Equations:
    """In continuous time, from data that was sampled every `step`."""

    inputs: Sequence[Recorded]
    responses: Sequence[Response]
    step: float
    time_unit: str

    def write(self, folder: Path) -> None:
        arrays, responses = dict[str, Array](), []
        for place, each in enumerate(self.responses):
            own = each.weights._asdict() | {"dead_times": each.dead_times}
            arrays |= {f"{place}.{name}": value for name, value in own.items()}
            figures = {name: getattr(each, name) for name in _FIGURES}
            responses.append({"output": dataclasses.asdict(each.output), **figures})
        inputs = list(map(dataclasses.asdict, self.inputs))
        times = {"step": self.step, "time_unit": self.time_unit}
        MODEL.write(folder, {"inputs": inputs, "responses": responses, **times}, arrays)

    @staticmethod
    def read(folder: Path) -> "Equations":
        (manifest, arrays), signal = MODEL.read(folder), TypeAdapter(Recorded).validate_python
        try:
            responses = [
                Response(
                    signal(each["output"]),
                    Weights(*(arrays[f"{place}.{name}"] for name in Weights._fields)),
                    dead_times=arrays[f"{place}.dead_times"],
                    **{name: float(each[name]) for name in _FIGURES},
                )
                for place, each in enumerate(manifest["responses"])
            ]
            times = float(manifest["step"]), str(manifest["time_unit"])
            return Equations(list(map(signal, manifest["inputs"])), responses, *times)
        except (KeyError, TypeError, ValueError) as error:
            raise MODEL.damaged(folder, f"{type(error).__name__}: {error}") from error


def identified_model(
    source: Any,
    inputs: Sequence[Input],
    disturbances: Sequence[Disturbance],
    horizon: Horizon | None,
    constraints: Any,
) -> dict[str, Any]:
    """From an identified model, or its folder."""
    if not isinstance(folder := getattr(source, "folder", source), str | os.PathLike):
        raise DCVError(f"pass what `identify` gave, or its folder, not a {type(source).__name__}.")
    folder = Path(folder).expanduser()
    model = Equations.read(folder / "model" if MODEL.holds(folder / "model") else folder)
    checks.check_declarations([State("(x)", initial=0)], inputs, disturbances, ())
    checks.check_horizon(horizon := horizon or _horizon(model))
    covered = {each.name: each for each in model.inputs}
    for name in covered.keys() - {each.name for group in (inputs, disturbances) for each in group}:
        raise DCVError(
            f"the model has the input '{name}'; declare it as an Input or a Disturbance."
        )
    units = [in_seconds(1, each) for each in (horizon.unit, model.time_unit)]
    factor = units[0] / units[1] if units[0] and units[1] else 1  # the model's units in one
    own = {each.name: quantile(each.delay, 0) for each in inputs}
    found: dict[str, list[Any]] = {key: [] for key in ("states", "algebraics", "measurements")}
    errors, echoes = [], []
    for each in model.responses:
        name, unit, steps = (
            each.output.name,
            each.output.unit,
            each.dead_times / factor / horizon.dt,
        )
        if len(each.weights.inner):  # each further piece of an interval would be integrated anew
            steps = np.round(2 * steps) / 2
        for signal, delay in zip(covered, steps.round(2), strict=True):
            late = delay + own.get(signal, 0)
            echoes.append(Echo(f"({name} from {signal})", source=signal, delay=late))
        found["states"].append(State(f"{name} state", size=each.order, initial=(-1, 1)))
        found["algebraics"].append(Algebraic(name, unit=unit))
        found["measurements"].append(Measurement(name, noise=each.noise))
        walk = math.sqrt(each.drift * factor * horizon.dt)
        ends = -_ERRORS * each.error, _ERRORS * each.error
        errors.append(Disturbance(f"{name} error", values=Drift(ends, walk), unit=unit))
    found["measurements"] += [Measurement(d.name, size=d.size) for d in disturbances if d.measured]

    def ode(v: Symbols) -> list[Expression]:
        return [
            _weights(each).rates(v[f"{each.output.name} state"], _acting(v, each, covered))
            * (factor / each.time)
            for each in model.responses
        ]

    def residuals(v: Symbols) -> list[Expression]:
        return [
            v[name] - v[f"{name} error"] - r.output.unscaled(_weights(r).output(v[f"{name} state"]))
            for r in model.responses
            for name in [r.output.name]
        ]

    def limits(v: Symbols) -> Any:
        """A neural part means nothing beyond its data."""
        stated, within = constraints(v), {}
        for output in (each.output for each in model.responses if len(each.weights.inner)):
            scaled, most = output.scaled(v[output.name]), 1 + 2 * _BEYOND
            within[f"{output.name} within the data"] = [-most <= scaled, scaled <= most]
        return {**stated, **within} if isinstance(stated, Mapping) else stated

    return found | {
        "inputs": [*(_covered(each, covered.get(each.name)) for each in inputs), *echoes],
        "disturbances": [*disturbances, *errors],
        "horizon": horizon,
        "ode": ode,
        "residuals": residuals,
        "constraints": limits,
    }


def internal_states(states: Sequence[State], outputs: Sequence[Algebraic]) -> list[int]:
    """The places of an identified model's, which mean nothing to its user."""
    names = {f"{each.name} state" for each in outputs}
    return [place for place, each in enumerate(states) if each.name.partition("[")[0] in names]


def _weights(response: Response) -> Weights:
    return Weights(*(ca.DM(each) if each.size else ca.DM(*each.shape) for each in response.weights))


def _acting(v: Symbols, response: Response, inputs: Mapping[str, Recorded]) -> Expression:
    name = response.output.name
    return ca.vertcat(*(each.scaled(v[f"({name} from {each.name})"]) for each in inputs.values()))


def _horizon(model: Equations) -> Horizon:
    """Long enough to settle, in whole multiples of the data's step."""
    slowest = max(1 / -each.poles.real.max() + each.dead_times.max() for each in model.responses)
    multiple = max(1, round(_SETTLING * slowest / _STEPS / model.step))
    dt = float(f"{multiple * model.step:.2g}")
    return Horizon("infinite", steps=_STEPS, dt=dt, unit=model.time_unit)


def _covered(variable: Input, data: Recorded | None) -> Input:
    """With no bounds it gets those of the data, and wider ones are narrowed."""
    if not data or variable.values:
        return variable
    checks.check_bounds(f"input '{variable.name}'", variable.bounds)
    ends = data.unscaled(np.array([-1, 1]) * (1 + 2 * _BEYOND))
    is_beyond = np.array([-1, 1]) * (variable.bounds - ends) > 0
    low, high = np.where(is_beyond, [data.low, data.high], variable.bounds).tolist()
    if (is_beyond & np.isfinite(variable.bounds)).any():
        message = "'%s' is kept from %g to %g, which is what the data covers."
        logging.getLogger("dcvframe").warning(message, variable.name, low, high)
    return replace(variable, bounds=(low, high), unit=variable.unit or data.unit)
