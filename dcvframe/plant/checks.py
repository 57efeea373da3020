"""Checks on a plant's declarations, and on what its equations call."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, cast

import casadi as ca

from ..base import limits
from ..base.errors import DCVError, unknown
from .variables import (
    Distribution,
    Disturbance,
    Drift,
    Horizon,
    Input,
    Measurement,
    Process,
    State,
    Steps,
    quantile,
)


def check_variables(
    states: Sequence[State], inputs: Sequence[Input], disturbances: Sequence[Disturbance]
) -> None:
    if not states or not inputs:
        raise DCVError("declare at least one state and one input.")
    for kind, group in ((State, states), (Input, inputs), (Disturbance, disturbances)):
        _check_kind(kind, group)
    limits.check("the number of inputs", len(inputs), limits.INPUTS, "split the plant")
    _check_unique([v.name for group in (states, inputs, disturbances) for v in group])
    for state in states:
        _check_bounds(f"state '{state.name}'", state.bounds)
        _check_distribution(f"`initial` of state '{state.name}'", state.initial)
        period = 1 if state.period is None else state.period
        if not (isinstance(period, int | float) and 0 < period < math.inf):
            raise DCVError(f"state '{state.name}' has period {period}; give a positive number.")
    for disturbance in disturbances:
        _check_disturbance(disturbance)
    for variable in inputs:
        _check_bounds(f"input '{variable.name}'", variable.bounds)
        for side, bound in zip(("lower", "upper"), variable.bounds, strict=True):
            if math.isinf(bound):
                raise DCVError(
                    f"input '{variable.name}' has no {side} bound. The root search needs a finite "
                    "range; pass bounds=(0, 5) where the input is declared."
                )


def check_measurements(measurements: Sequence[Measurement]) -> None:
    if not measurements:
        raise DCVError("nothing is measured; a policy needs at least one measurement.")
    _check_kind(Measurement, measurements)
    _check_unique([measurement.name for measurement in measurements])
    for measurement in measurements:
        if not (isinstance(measurement.noise, int | float) and 0 <= measurement.noise < math.inf):
            raise DCVError(
                f"measurement '{measurement.name}' has noise {measurement.noise}; "
                "give a standard deviation of 0 or more."
            )
        what = f"measurement '{measurement.name}'"
        _check_distribution(f"`bias` of {what}", measurement.bias)
        _check_steps(f"`every` of {what}", measurement.every, 1, limits.HORIZON_STEPS)
        _check_steps(f"`delay` of {what}", measurement.delay, 0, limits.WINDOW)


def check_horizon(horizon: Horizon, *, has_stop: bool, discrete: bool) -> None:
    if not isinstance(horizon, Horizon):
        raise DCVError(f'the horizon is {horizon!r}; give one such as Horizon("fixed", steps=40).')
    kinds = ("fixed", "infinite", "free")
    if horizon.kind not in kinds:
        raise DCVError(unknown("kind of horizon", horizon.kind, kinds))
    numbers = isinstance(horizon.steps, int) and isinstance(horizon.dt, int | float)
    if not numbers or horizon.steps < 1 or not 0 < horizon.dt < math.inf:
        raise DCVError(
            f"the horizon has steps={horizon.steps} and dt={horizon.dt}; "
            "give a whole number of steps, at least 1, and a positive dt."
        )
    limits.check("the number of steps", horizon.steps, limits.HORIZON_STEPS, "take a longer dt")
    if has_stop != (horizon.kind == "free"):
        raise DCVError(
            'a "free" horizon and a `stop` condition go together; give both, as in '
            "stop=lambda v: v.product >= 0.6, or neither."
        )
    if discrete and has_stop:
        raise DCVError("a free final time needs continuous time; give `ode`, not `next_state`.")


def check_no_root_finder(*functions: ca.Function) -> None:
    """CasADi cannot differentiate one at several collocation points."""
    for inner in (each for function in functions for each in function.find_functions()):
        if re.search("Newton|Kinsol|ImplicitToNlp|Bisection", inner.class_name()):
            raise DCVError(
                f"the equations call the root finder '{inner.name()}', and algebraic states are "
                "not supported. Write its solution out, or follow it with a fast state."
            )


def check_no_callback(function: ca.Function) -> None:
    for inner in function.find_functions():
        if "Callback" in inner.class_name():
            raise DCVError(
                f"{function.name()} calls the Python callback '{inner.name()}', which can neither "
                "be compiled nor sent to a worker. Write it with CasADi's functions."
            )


def _check_kind(kind: type, group: Sequence[object]) -> None:
    word = kind.__name__
    limits.check(f"the number of {word.lower()}s", len(group), limits.VARIABLES, "reduce the model")
    for each in group:
        if not isinstance(each, kind):
            raise DCVError(f'{each!r} is among the {word.lower()}s; declare it as {word}("name").')
        if not (name := getattr(each, "name", "")) or not isinstance(name, str):
            raise DCVError(f"a {word.lower()} has the name {name!r}; give it some text.")


def _check_unique(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DCVError(f"the name '{name}' is declared {count} times; use each name once.")


def _check_bounds(what: str, bounds: tuple[float, float]) -> None:
    try:
        low, high = bounds
        ordered = -math.inf <= low < high
    except (TypeError, ValueError):
        ordered = False
    if not ordered:
        raise DCVError(
            f"{what} has bounds {bounds}; give two numbers (low, high), "
            "low < high, with math.inf for no limit."
        )


def _check_disturbance(disturbance: Disturbance) -> None:
    what, values = f"disturbance '{disturbance.name}'", disturbance.values
    _check_distribution(
        f"`values` of {what}", values.values if isinstance(values, Process) else values
    )
    if isinstance(values, Process) and disturbance.varying:
        raise DCVError(f"{what} has both {type(values).__name__} and varying=True; keep one.")
    if isinstance(values, Drift) and not (
        isinstance(values.std, int | float) and 0 <= values.std < math.inf
    ):
        raise DCVError(f"{what} has std {values.std}; give a standard deviation of 0 or more.")
    if isinstance(values, Steps):
        is_range = isinstance(values.every, tuple) and len(values.every) == 2
        fewest, most = cast(Any, values.every if is_range else [values.every] * 2)
        _check_steps(f"`every` of {what}", fewest, 1, limits.HORIZON_STEPS)
        _check_steps(f"the upper end of `every` of {what}", most, fewest, limits.HORIZON_STEPS)


def _check_steps(what: str, count: object, least: int, most: int) -> None:
    if not (isinstance(count, int) and least <= count <= most):
        raise DCVError(f"{what} is {count}; give a whole number of steps from {least} to {most}.")


def _check_distribution(what: str, distribution: Distribution) -> None:
    if isinstance(distribution, Process):
        raise DCVError(f"{what} is {distribution}; only a disturbance's `values` can move.")
    try:
        valid = -math.inf < quantile(distribution, 0) <= quantile(distribution, 1) < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise DCVError(
            f"{what} is {distribution}; give a finite number, a range (low, high) with "
            "low <= high, or Normal(mean, std) with std >= 0."
        )
