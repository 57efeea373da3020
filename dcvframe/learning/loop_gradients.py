"""Many closed-loop runs of a network at once, and the derivative of their cost by its weights."""

import functools
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..execution.compiler import compiled
from ..plant.calls import call_rows
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.step import flow, symbols, whole_step
from ..plant.symbols import Expression
from ..policy.network import ACTIVATIONS, Network
from ..signals.features import Features
from .constraint_rows import constraint_rows, terminal_rows
from .discretisation import discretised

_ACCURATE = 1e-3  # of the states' sizes; an error that the network would otherwise learn
_ROUNDED = 1e-3  # violations are in spreads of their constraints
_ROOM, _MOST_ROOM = 12, 0.05  # times a filter's typical back-off, and in spreads
_MOST_IN_A_SUBSTEP = 20_000  # operations


class Loop:
    """The plant under u = network(context), for a window of one measurement.

    The states `z` and inputs `u` of some optimal samples size its steps and its constraints. One
    spread of a constraint costs `penalty` in each step, and a run that breaks one by `hopeless`
    spreads is left out. Where the plant's limits hold a filter's narrow `back_off`, they get more
    room, so that the filter need not act each time that the estimate is less certain than usual.

    Attributes:
        operations: About how many one interval takes.
        compiles: Whether its equations are short enough for that.
    """

    def __init__(
        self,
        plant: Plant,
        features: Features,
        z: Array,
        u: Array,
        penalty: float,
        hopeless: float,
        back_off: Mapping[int, float],
    ) -> None:
        self._features, self._n, self._hopeless = features, len(plant.states), hopeless
        x, v, d = symbols(plant)
        self._noisy = any(each.noise or each.bias for each in plant.measurements)
        noise, age = ca.SX.sym("noise", len(plant.measurements) * self._noisy), ca.SX.sym("age")
        given, steps = ca.vertcat(d, noise, age), discretised(plant, z, u, _ACCURATE, quickest=True)
        moved = ca.vertcat(*flow(plant, x, v, d, 1 / steps.substeps, stiff=steps.stiff))
        substep = ca.Function("substep", [x, v, d], [ca.densify(moved)], {"cse": True})
        self.operations = steps.substeps * substep.n_instructions()
        self.compiles = substep.n_instructions() <= _MOST_IN_A_SUBSTEP

        low, high = ca.horzsplit(plant.reach(x))
        act = ca.Function(
            "act", [x, v], [ca.fmin(ca.fmax(features.input_scaling.unscale(v), low), high)]
        )
        flown = ca.SX.sym("flown", self._n + 1)
        end, cost = whole_step(plant, x, v, d, flown[:-1], flown[-1])
        rows = constraint_rows(plant, z, u, np.zeros(z.shape[1]))
        typical = np.array([back_off.get(each, 0) for each in rows.places]) / rows.sizes
        room = np.clip(_MOST_ROOM, typical, _ROOM * typical) - typical
        values = rows.function(ca.vertcat(x, d), v, ca.vertcat(end, d)) + room
        priced = _priced(cost, values, penalty)
        finish = ca.Function("finish", [x, v, d, flown], [ca.vertcat(end, priced)])
        last = _priced(plant.terminal_cost(x, d), terminal_rows(plant, z, x, d), penalty)
        read = plant.measure(x, d) + (noise if self._noisy else 0)
        self._parts = [
            _chained(act, substep, steps.substeps, finish, given.shape[0]),
            ca.Function("end", [x, given], [last]),
            ca.Function("context", [x, given], [_context(features, ca.vertcat(read, age))]),
        ]

    @functools.cached_property
    def _functions(self) -> dict[str, ca.Function]:
        """Each part, and as NAME_back its derivative by all but what is given, times a seed."""
        functions = []
        for part in self._parts:
            arguments, seed = part.mx_in(), ca.MX.sym("seed", part.size1_out(0))
            value = part(*arguments)
            back = ca.vertcat(*ca.reverse([value], arguments[:-1], [[seed]])[0])
            functions += [
                ca.Function(f"{part.name()}_value", arguments, [ca.densify(value)]),
                ca.Function(f"{part.name()}_back", [*arguments, seed], [ca.densify(back)]),
            ]
        return {each.name().removesuffix("_value"): each for each in compiled(functions)}

    def table(self, scenarios: Sequence[Scenario]) -> tuple[Array, Array]:
        """Their starts, and by step and scenario what is given: disturbances, noise and the age."""
        ages = np.arange(scenarios[0].steps).clip(max=self._features.window.max_age)
        given = [np.column_stack([each.d, *[each.noise] * self._noisy, ages]) for each in scenarios]
        return np.array([each.x0 for each in scenarios]), np.stack(given, axis=1)

    def costs(self, law: Network, x: Array, given: Array) -> Array:
        """Of each run, with its penalties; infinite for one that is hopeless."""
        return self._run(law, x, given)[0]

    def gradient(self, law: Network, x: Array, given: Array) -> list[Array]:
        """Of the mean cost of the runs with hope, by each layer's weights and then its biases."""
        costs, states, layers = self._run(law, x, given)
        sound, slope = np.isfinite(costs), ACTIVATIONS[law.activation][1]
        given, count = given[:, sound], int(sound.sum())
        states, layers = states[:, sound], [each[:, sound] for each in layers]
        errors = [np.empty_like(each) for each in layers[1:]]
        priced = np.tile([1 / max(count, 1), 0], (count, 1))
        by_x = self._call("end_back", states[-1], given[-1], priced) if count else states[-1]
        for k in reversed(range(len(given) * bool(count))):
            seed = np.hstack([by_x, priced])
            both = self._call("step_back", states[k], layers[-1][k], given[k], seed)
            back = both[:, self._n :]
            for place in reversed(range(len(errors))):
                errors[place][k] = back
                back = back @ law.weights[place]
                back = back * slope(layers[place][k]) if place else back
            by_x = both[:, : self._n] + self._call("context_back", states[k], given[k], back)
        flat = [np.nan_to_num(each.reshape(-1, each.shape[2])) for each in errors]
        return [
            np.column_stack([error.T @ seen.reshape(-1, seen.shape[2]), error.sum(axis=0)])
            for error, seen in zip(flat, layers, strict=False)
        ]

    def _run(self, law: Network, x: Array, given: Array) -> tuple[Array, Array, list[Array]]:
        """The costs; by step and run, the states; and so the context and each layer's values."""
        activate, shape = ACTIVATIONS[law.activation][0], given.shape[:2]
        layers = [np.empty((*shape, each.shape[1])) for each in law.weights]
        layers.append(np.empty((*shape, len(law.biases[-1]))))
        states, priced = [x], []
        with np.errstate(all="ignore"):
            for k, now in enumerate(given):
                values = layers[0][k] = self._call("context", states[-1], now)
                for place, (weight, bias) in enumerate(
                    zip(law.weights, law.biases, strict=True), 1
                ):
                    values = values @ weight.T + bias
                    values = layers[place][k] = (
                        activate(values) if place < len(law.weights) else values
                    )
                after = self._call("step", states[-1], values, now)
                states.append(after[:, :-2])
                priced.append(after[:, -2:])
            costs, worst = np.transpose([*priced, self._call("end", states[-1], given[-1])])
            totals = costs.sum(axis=1)
        sound = np.isfinite(totals) & (worst.max(axis=1) < self._hopeless)
        return np.where(sound, totals, np.inf), np.array(states), layers

    def _call(self, name: str, *arguments: Array) -> Array:
        return call_rows(self._functions[name], *arguments)


def _chained(
    act: ca.Function, substep: ca.Function, count: int, finish: ca.Function, size: int
) -> ca.Function:
    """A whole interval, as calls, so that its code does not grow with the substeps."""
    (x, v), given = act.mx_in(), ca.MX.sym("given", size)
    u, d, end, cost = act(x, v), given[: substep.size1_in(2), :], x, 0
    for _ in range(count):
        after = substep(end, u, d)
        end, cost = after[:-1], cost + after[-1]
    return ca.Function("step", [x, v, given], [finish(x, u, d, ca.vertcat(end, cost))])


def _priced(cost: Expression, rows: Expression, penalty: float) -> Expression:
    """The cost with the penalties, and the worst violation."""
    violations = ca.fmax(ca.vertcat(0, rows), 0)
    rounded = ca.sqrt(violations**2 + _ROUNDED**2) - _ROUNDED
    return ca.vertcat(cost + penalty * ca.sum1(rounded), ca.mmax(violations))


def _context(features: Features, window: Expression) -> Expression:
    """As `Features.context`."""
    scaling = features.window_scaling
    scaled = (window[: features.window.size] - scaling.centre) / scaling.radius
    periodic = (
        np.zeros(features.window.size, bool) if scaling.period is None else scaling.period > 0
    )
    plain, angles = (scaled[np.flatnonzero(each).tolist(), :] for each in (~periodic, periodic))
    return ca.vertcat(plain, ca.sin(np.pi * angles), ca.cos(np.pi * angles))
