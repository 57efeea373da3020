"""States such as angles, whose values repeat."""

import functools
import math

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import DCVError
from .calls import call_rows
from .plant import Plant
from .rewriting import operations, rewritten
from .scenarios import draw_scenarios, random_stream
from .symbols import Expression
from .wrapping import wraps

_USUAL = (2 * math.pi, 360.0, 1.0)
_REPEATING = {ca.OP_SIN: 2 * math.pi, ca.OP_COS: 2 * math.pi, ca.OP_FLOOR: 1.0}
_MODULO = (ca.OP_FMOD, ca.OP_REMAINDER)
_MULTIPLES = range(1, 9)
_PROBES = 16


@functools.lru_cache(maxsize=16)
def periods(plant: Plant) -> Array:
    """Each state's period, declared or found; 0 where it has none."""
    found = np.zeros(len(plant.states))
    for row, state in enumerate(plant.states):
        tried = sorted({n * each for each in _cycles(plant)[row] for n in _MULTIPLES})
        if row < plant.declared:
            tried = [state.period] if state.period else [*_USUAL * plant.modelled, *tried]
        for period in tried if np.isinf(state.bounds).all() else ():
            whole, part = (_is_unchanged(plant, row, share * period) for share in (1, 0.37))
            if whole and (state.period or not part):  # else nothing depends on the state
                found[row] = period
                break
        if state.period and not found[row]:
            raise DCVError(
                f"Plant '{plant.name}': the state '{state.name}' has period {state.period:g}, but "
                "a bound, equation, cost or constraint differs one period on. Write them with sin "
                "and cos, or remove `period`."
            )
    return found


def clocks(plant: Plant) -> Mask:
    """The states that move at a constant rate, and those that the plant has added."""
    x, u, d = plant.dynamics.sx_in()
    # In discrete time, such a rate shows only in the slope.
    moves = plant.dynamics(x, u, d) - (x if plant.discrete else 0)
    slopes = ca.vertsplit(ca.jacobian(moves, ca.vertcat(x, u, d)))
    return np.array([each.is_zero() or row >= plant.declared for row, each in enumerate(slopes)])


def wrapped(differences: Array, periods: Array) -> Array:
    """The shortest way round, in each last-axis entry that has a period."""
    turns: Array = np.round(differences / (periods + (periods == 0)))
    return differences - periods * turns


def harmonics(plant: Plant) -> int:
    """How many a law needs of a periodic state: those in the equations, and their products."""
    pairs = zip(periods(plant), _cycles(plant), strict=True)
    highest = max((round(period / min(own)) for period, own in pairs if period and own), default=1)
    return 2 * min(max(highest, 1), _MULTIPLES[-1]) - 1


@functools.lru_cache(maxsize=16)
def _cycles(plant: Plant) -> list[set[float]]:
    """For each state, the periods with which operations such as sin repeat in it."""
    found: list[set[float]] = [set() for _ in plant.states]

    def note(x: Expression, code: int, operands: list[Expression]) -> None:
        if code in (*_REPEATING, *_MODULO):
            slopes = ca.jacobian(operands[0], x)
            for row, slope in zip(slopes.sparsity().get_col(), slopes.nonzeros(), strict=True):
                period = _REPEATING.get(code, operands[-1]) / slope
                if period.is_constant() and 0 < abs(float(period)) < math.inf:
                    found[row].add(abs(float(period)))

    for function in (plant.dynamics, plant.running_cost, plant.step_cost, plant.path):
        if operations(function) & {*_REPEATING, *_MODULO}:
            x, *others = function.sx_in()
            rewritten(function, [x, *others[:2], x], functools.partial(note, x))
    return found


@functools.lru_cache(maxsize=16)
def _probes(plant: Plant) -> tuple[Array, Array]:
    scenarios = draw_scenarios(plant, _PROBES, "random", 0, "periods")
    return np.array([each.x0 for each in scenarios]), np.array([each.d[0] for each in scenarios])


def _is_unchanged(plant: Plant, row: int, shift: float) -> bool:
    x, u, d = plant.dynamics.sx_in()
    moves = plant.dynamics(x, u, d) - (x if plant.discrete else 0)
    parts = [moves, plant.running_cost(x, u, d), plant.step_cost(x, u, d), plant.path(x, u, d, x)]
    parts += [each(x, d) for each in (plant.terminal_cost, plant.terminal, plant.stop)]
    problem = ca.Function("problem", [x, u, d], [ca.densify(ca.vertcat(*parts))])
    (states, disturbances), rng = _probes(plant), random_stream(0, "periods")
    states = states + 0.1 * rng.random(states.shape)  # one that starts at rest would hide its terms
    states[:, row] += shift * rng.random(_PROBES)
    inputs = rng.uniform(plant.input_bounds[0], plant.input_bounds[1], (_PROBES, u.shape[0]))
    here, there = (
        call_rows(problem, states + each * np.eye(x.shape[0])[row], inputs, disturbances)
        for each in (0, shift)
    )
    sizes = np.abs(np.nan_to_num(here)).max(axis=0)
    return bool(np.allclose(here, there, rtol=0, atol=1e-9 * sizes, equal_nan=True))


def measurement_periods(plant: Plant) -> Array:
    """Where it wraps, or else what it gains in one period of a state; 0 for the others."""
    (x, d), found = _probes(plant), []
    for shift in np.diag(periods(plant)):
        gains = np.abs(call_rows(plant.measure, x + shift, d) - call_rows(plant.measure, x, d))
        steady = np.ptp(gains, axis=0) < 1e-9 * gains[0]
        found.append(np.where(steady & (gains[0] > 1e-9), gains[0], 0))
    # A measurement of two such states repeats only if they have the same effect on it.
    largest = np.max(found, axis=0)
    alike = (np.isclose(found, largest) | np.equal(found, 0)).all(axis=0)
    return np.where(wraps(plant) > 0, wraps(plant), largest * alike)
