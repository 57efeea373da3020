"""Checks on a plant's declarations, and on what its equations call."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, cast

import casadi as ca

from ..base import limits
from ..base.errors import DCVError, unknown
from .variables import (
    AddedState,
    Algebraic,
    Distribution,
    Disturbance,
    Drift,
    Horizon,
    Input,
    Measurement,
    Parameter,
    Process,
    State,
    Steps,
    is_uncertain,
    move_range,
    nearest_allowed,
    quantile,
)


def declared_states(states: Sequence[State]) -> tuple[State, ...]:
    """Leaves out the states that another plant has added, and refuses one that was changed."""
    for each in (each for each in states if isinstance(each, AddedState)):
        starts_elsewhere = is_uncertain(each.initial) or (each.name == "t" and each.initial)
        if starts_elsewhere or each.bounds != State.bounds:
            raise DCVError(
                f"'{each.name}' is a state that a plant adds by itself, so its start and bounds "
                "cannot be changed. Leave it as it is; set those of an input on the Input."
            )
    return tuple(each for each in states if not isinstance(each, AddedState))


def check_declarations(
    states: Sequence[State],
    inputs: Sequence[Input],
    disturbances: Sequence[Disturbance],
    algebraics: Sequence[Algebraic],
) -> None:
    """What must hold before vectors are taken apart."""
    if not states or not inputs:
        raise DCVError("declare at least one state and one input.")
    groups = {State: states, Input: inputs, Disturbance: disturbances, Algebraic: algebraics}
    for kind, group in groups.items():
        check_kind(kind, group)
    _check_unique([v.name for group in groups.values() for v in cast(Any, group)])


def check_variables(
    states: Sequence[State],
    inputs: Sequence[Input],
    disturbances: Sequence[Disturbance],
    algebraics: Sequence[Algebraic] = (),
) -> None:
    limits.check("the number of inputs", len(inputs), limits.INPUTS, "split the plant")
    _check_unique([v.name for group in (states, inputs, disturbances, algebraics) for v in group])
    for each in algebraics:
        check_bounds(f"algebraic '{each.name}'", each.bounds)
        _check_within(f"`guess` of algebraic '{each.name}'", each.guess, each.bounds)
    for state in states:
        check_bounds(f"state '{state.name}'", state.bounds)
        _check_distribution(f"`initial` of state '{state.name}'", state.initial)
        _check_period(f"state '{state.name}'", state.period)
    for disturbance in disturbances:
        _check_disturbance(disturbance)
    for variable in inputs:
        check_bounds(f"input '{variable.name}'", variable.bounds)
        for side, bound in zip(("lower", "upper"), variable.bounds, strict=True):
            if math.isinf(bound):
                raise DCVError(
                    f"input '{variable.name}' has no {side} bound. The root search needs a finite "
                    "range; pass bounds=(0, 5) where the input is declared."
                )
        _check_moves(variable)


def check_parameters(parameters: Sequence[Parameter]) -> None:
    check_kind(Parameter, parameters)
    for each in parameters:
        what, within = f"parameter '{each.name}'", each.within
        is_pair = isinstance(within, tuple) and len(within) == 2 and all(map(_is_finite, within))
        if not (is_pair and within[0] < within[1]):
            raise DCVError(f"{what} has within={within}; give two finite numbers, the lower first.")
        if not (_is_finite(each.value) and within[0] <= each.value <= within[1]):
            raise DCVError(f"{what} has the value {each.value}; give one number within {within}.")


def check_priority(what: str, priority: float) -> None:
    if not (isinstance(priority, Real) and 1e-2 <= float(priority) <= 1e2):
        raise DCVError(f"{what} has the priority {priority}; give a number from 0.01 to 100.")


def check_tolerance(what: str, tolerance: float | None, *, is_terminal_equality: bool) -> None:
    if tolerance is not None and not is_terminal_equality:
        raise DCVError(f"{what} has a tolerance but is no terminal equality; move its limit.")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise DCVError(f"{what} has the tolerance {tolerance}; give one positive number.")


def check_ending(horizon: Horizon, *, has_stop: bool, has_target: bool, discrete: bool) -> None:
    is_free = horizon.kind == "free"
    if has_stop != is_free and (has_stop or not has_target):
        raise DCVError(
            'a "free" horizon and a `stop` condition go together; give both, as in '
            "stop=lambda v: v.product >= 0.6, or neither. Terminal equalities can also end it."
        )
    if discrete and is_free:
        raise DCVError("a free final time needs continuous time; give `ode`, not `next_state`.")


def check_values(variable: Input) -> None:
    what, values = f"input '{variable.name}'", variable.values
    if not (isinstance(values, tuple) and all(map(_is_finite, values)) and len(set(values)) > 1):
        raise DCVError(f"{what} has the values {values}; list two or more numbers, as in [0, 1].")
    limits.check(f"the number of values of {what}", len(values), limits.VALUES, "give bounds")
    check_bounds(what, variable.bounds)
    for value in values:
        _check_within(f"one of the values of {what}", value, variable.bounds)


def check_off(variable: Input) -> None:
    what, off, values = f"input '{variable.name}'", variable.off, variable.values
    check_bounds(what, variable.bounds)
    is_a_plants = isinstance(values, tuple) and values[:-1] == (off,) == variable.bounds[:1]
    if not (_is_finite(off) and (is_a_plants if values else cast(float, off) < variable.bounds[0])):
        raise DCVError(
            f"{what} has off={off}; give a number below its bounds, as in bounds=(20, 100), off=0, "
            "and no values."
        )


def _check_moves(variable: Input) -> None:
    what, values, rate = f"input '{variable.name}'", variable.values, variable.rate
    _check_within(f"`initial` of {what}", variable.initial, variable.bounds)
    if not (rate is None or _is_rate(rate)):
        raise DCVError(
            f"{what} has rate {rate}; give its largest move in a step, above 0, or the range of "
            "its moves, as in (-0.5, 0.1)."
        )
    if not (_is_finite(variable.move_cost) and variable.move_cost >= 0):
        raise DCVError(f"{what} has move_cost {variable.move_cost}; give a weight of 0 or more.")
    _check_errors(variable)
    _check_steps(f"`dwell` of {what}", variable.dwell, 1, limits.WINDOW)
    if not isinstance(variable.manual, bool):
        raise DCVError(f"{what} has manual={variable.manual!r}; give True or False.")
    if (first := variable.initial) is not None and nearest_allowed(variable, first) != first:
        more = ", or more" * (variable.off is not None)
        raise DCVError(f"`initial` of {what} is {first}; give one of {list(values or ())}{more}.")
    gap = max((b - a for a, b in pairwise(values or ())), default=0)
    if any(0 < abs(each) < gap * (1 - 1e-9) for each in move_range(variable)):
        raise DCVError(f"{what} cannot reach all its values at rate {rate}; give {gap:g} or more.")


def _check_errors(variable: Input) -> None:
    what, delay = f"input '{variable.name}'", variable.delay
    if not ((lags := _ends(variable.lag)) and lags[0] >= 0):
        raise DCVError(
            f"{what} has lag {variable.lag}; give a time constant of 0 or more, or a range of them."
        )
    if not ((gains := _ends(variable.gain)) and gains[0] > 0):
        raise DCVError(f"{what} has gain {variable.gain}; give a range above 0, as in (0.9, 1.1).")
    if gains[0] == gains[1] != 1:
        raise DCVError(f"{what} has the known gain {gains[0]}; put that in the equations.")
    for each in _ends(delay) or [delay]:
        check_delay(f"`delay` of {what}", each)
    width = quantile(delay, 1) - quantile(delay, 0)
    limits.check(
        f"The range of {what}'s delay", math.ceil(width), limits.UNMODELLED_DELAY, "narrow it"
    )


def _ends(value: Any) -> tuple[float, float] | None:
    """Of a number or a range; None if it is neither."""
    ends = value if isinstance(value, tuple) else (value, value)
    return ends if len(ends) == 2 and all(map(_is_finite, ends)) and ends[0] <= ends[1] else None


def _is_rate(rate: Any) -> bool:
    if not isinstance(rate, tuple):
        return isinstance(rate, int | float) and rate > 0
    is_pair = len(rate) == 2 and all(isinstance(each, int | float) for each in rate)
    return bool(is_pair and rate[0] <= 0 <= rate[1] and any(rate))


def check_delay(what: str, delay: Any) -> None:
    if not (_is_finite(delay) and 0 <= delay <= limits.WINDOW):
        raise DCVError(f"{what} is {delay}; give a number of steps from 0 to {limits.WINDOW}.")


def _check_preview_error(variable: Disturbance) -> None:
    what, error = f"disturbance '{variable.name}'", variable.preview_error
    if error != 0 and not (isinstance(error, tuple) and _ends(error)):
        raise DCVError(f"{what} has preview_error={error}; give a range, as in (-0.1, 0.1).")
    if error != 0 and not variable.preview:
        raise DCVError(f"{what} has a preview_error, but no preview; give it one.")


def check_previews(
    disturbances: Sequence[Disturbance], measurements: Sequence[Measurement]
) -> None:
    prompt = [each.name for each in measurements if (each.every, each.delay) == (1, 0)]
    for each in disturbances:
        if each.preview and each.name not in prompt:
            raise DCVError(
                f"disturbance '{each.name}' has a preview, so its present value must be read in "
                f'every step; pass measured=True, or list Measurement("{each.name}").'
            )


def check_measurements(measurements: Sequence[Measurement]) -> None:
    if not measurements:
        raise DCVError("nothing is measured; a policy needs at least one measurement.")
    check_kind(Measurement, measurements)
    _check_unique([measurement.name for measurement in measurements])
    for measurement in measurements:
        what = f"measurement '{measurement.name}'"
        _check_deviation(f"{what} has noise", measurement.noise)
        _check_period(what, measurement.period)
        if not (_is_finite(measurement.price) and measurement.price >= 0):
            raise DCVError(f"{what} has the price {measurement.price}; give a number of 0 or more.")
        _check_distribution(f"`bias` of {what}", measurement.bias)
        _check_steps(f"`every` of {what}", measurement.every, 1, limits.HORIZON_STEPS)
        _check_steps(f"`delay` of {what}", measurement.delay, 0, limits.WINDOW)


def check_horizon(horizon: Horizon) -> None:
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


def check_no_root_finder(*functions: ca.Function) -> None:
    """CasADi cannot differentiate one at several collocation points."""
    for inner in (each for function in functions for each in function.find_functions()):
        if re.search("Newton|Kinsol|ImplicitToNlp|Bisection", inner.class_name()):
            raise DCVError(
                f"the equations call the root finder '{inner.name()}'. Declare its unknown in "
                "`algebraics` instead, and give its equation in `residuals`."
            )


def check_no_callback(function: ca.Function) -> None:
    for inner in function.find_functions():
        if "Callback" in inner.class_name():
            raise DCVError(
                f"{function.name()} calls the Python callback '{inner.name()}', which can neither "
                "be compiled nor sent to a worker. Write it with CasADi's functions."
            )


def check_kind(kind: type, group: Sequence[Any]) -> None:
    word = kind.__name__
    for each in group:
        if not issubclass(type(each), kind):
            raise DCVError(f'{each!r} is among the {word.lower()}s; declare it as {word}("name").')
        if not (name := getattr(each, "name", "")) or not isinstance(name, str):
            raise DCVError(f"a {word.lower()} has the name {name!r}; give it some text.")
        if not (
            (size := getattr(each, "size", None)) is None or (isinstance(size, int) and size > 0)
        ):
            raise DCVError(f"'{name}' has size {size}; give a whole number, at least 1.")
    count = sum(getattr(each, "size", None) or 1 for each in group)
    limits.check(f"the number of {word.lower()}s", count, limits.VARIABLES, "reduce the model")


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _check_within(what: str, value: float | None, bounds: tuple[float, float]) -> None:
    if value is not None and not (_is_finite(value) and bounds[0] <= value <= bounds[1]):
        raise DCVError(f"{what} is {value}; give one number within the bounds {bounds}.")


def _check_unique(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DCVError(f"the name '{name}' is declared {count} times; use each name once.")


def check_bounds(what: str, bounds: tuple[float, float]) -> None:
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
    distribution = values.values if isinstance(values, Process) else values
    _check_distribution(f"`values` of {what}", distribution)
    _check_steps(f"`preview` of {what}", disturbance.preview, 0, limits.WINDOW)
    _check_preview_error(disturbance)
    if disturbance.preview and not (isinstance(values, Process) or disturbance.varying):
        raise DCVError(
            f"{what} has a preview but is constant in a run; give Steps, Drift or Profiles as its "
            "values, or remove the preview."
        )
    if isinstance(values, Process) and disturbance.varying:
        raise DCVError(f"{what} has both {type(values).__name__} and varying=True; keep one.")
    if isinstance(values, Drift):
        _check_deviation(f"{what} has std", values.std)
    if isinstance(values, Steps):
        is_range = isinstance(values.every, tuple) and len(values.every) == 2
        fewest, most = cast(Any, values.every if is_range else [values.every] * 2)
        _check_steps(f"`every` of {what}", fewest, 1, limits.HORIZON_STEPS)
        _check_steps(f"the upper end of `every` of {what}", most, fewest, limits.HORIZON_STEPS)


def _check_period(what: str, period: float | None) -> None:
    if period is not None and not (_is_finite(period) and period > 0):
        raise DCVError(f"{what} has period {period}; give a positive number.")


def _check_deviation(what: str, value: float) -> None:
    if not (_is_finite(value) and value >= 0):
        raise DCVError(f"{what} {value}; give a standard deviation of 0 or more.")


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
