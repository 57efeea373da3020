import math
import pickle

import casadi as ca
import numpy as np
import pytest

from dcvframe import DCVError, Disturbance, Drift, Horizon, Input, Measurement, Normal, State, Steps
from support import integrator_plant, setup

Z, P = ca.SX.sym("z"), ca.SX.sym("p")
CUBIC_ROOT = ca.rootfinder("root", "newton", {"x": Z, "p": P, "g": Z**3 + Z - P})
MISTAKES = [
    ({"inputs": [Input("u", bounds=(0, math.inf))]}, "input 'u' has no upper bound"),
    ({"inputs": [Input("u", bounds=(2, 1))]}, "input 'u' has bounds (2, 1)"),
    ({"inputs": [Input("x", bounds=(0, 1))]}, "'x' is declared 2 times"),
    ({"horizon": Horizon("fixed", steps=10**9)}, "the limit is 10,000"),
    ({"states": ["x"]}, "declare it as State"),
    ({"inputs": []}, "at least one state and one input"),
    ({"states": [State("x", initial=(1, 0))]}, "`initial` of state 'x'"),
    ({"states": [State("x", initial=Normal(0, -1))]}, "`initial` of state 'x'"),
    ({"ode": lambda v: {"x": v.uu}}, "Unknown variable 'uu'. Did you mean 'u'?"),
    ({"ode": lambda v: {"y": v.u}}, "keys ['x'], not ['y']"),
    ({"ode": lambda v: "u"}, "not a str"),
    ({"ode": lambda v: {"x": v.u if v.x > 0 else 0}}, "casadi.if_else"),
    ({"ode": lambda v: {"x": v.u + math.exp(v.x)}}, "casadi.exp"),
    ({"ode": lambda v: {"x": ca.SX.sym("k")}}, "undeclared symbols ['k']"),
    ({"ode": lambda v: {"x": v.u ^ 2}}, "x**2"),
    ({"constraints": lambda v: {"band": 0 <= v.x <= 1}}, "as two constraints"),
    ({"ode": lambda v: {"x": np.polyval([1, 2], v.u)}}, "use casadi.polyval"),
    ({"ode": lambda v: {"x": CUBIC_ROOT(0, v.u)}}, "root finder 'root'"),
    ({"horizon": Horizon("fixed", steps=2.5)}, "steps=2.5"),
    ({"states": [State("x", initial=0, bounds=(None, 1))]}, "math.inf for no limit"),
    ({"ode": None}, "exactly one of `ode` and `next_state`"),
    ({"running_cost": lambda v: ca.vertcat(v.x, v.u)}, "return one number"),
    ({"terminal_cost": lambda v: v.u}, "in terminal_cost: the input 'u' cannot be used here"),
    ({"constraints": lambda v: {"top": v.x - 1}}, "constraint 'top' must be an inequality"),
    ({"constraints": lambda v: [v.x <= 1]}, "must return a dict by name"),
    ({"horizon": Horizon("free", steps=5)}, "`stop` condition go together"),
    ({"horizon": Horizon("fixed", steps=0)}, "steps=0"),
    ({"horizon": Horizon("finite", steps=5)}, "Valid choices: fixed, free, infinite"),
    ({"measurements": [Measurement("x", noise=-1)]}, "measurement 'x' has noise -1"),
    ({"measurements": [Measurement("x", every=0)]}, "`every` of measurement 'x' is 0"),
    ({"measurements": [Measurement("x", delay=0.5)]}, "give a whole number of steps"),
    ({"measurements": [Measurement("x", bias=(1, 0))]}, "`bias` of measurement 'x'"),
    ({"states": [State("x", initial=Drift((0, 1), 0.1))]}, "only a disturbance's `values` can"),
    ({"disturbances": [Disturbance("d", values=Drift((0, 1), -1))]}, "'d' has std -1"),
    ({"disturbances": [Disturbance("d", values=Steps((0, 1), (5, 2)))]}, "upper end of `every`"),
    ({"disturbances": [Disturbance("d", values=Steps(1, 2), varying=True)]}, "keep one"),
    ({"measurements": [Measurement("level")]}, "Unknown variable 'level'"),
]


@pytest.mark.parametrize(("changes", "message"), MISTAKES)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(DCVError) as caught:
        integrator_plant(**changes)
    assert str(caught.value).startswith("Plant 'integrator': ")
    assert message in str(caught.value)


def test_states_and_then_measured_disturbances_are_read_by_default():
    hidden, seen = Disturbance("a", values=1), Disturbance("b", values=2, measured=True, unit="K")
    plant = integrator_plant(disturbances=[hidden, seen])
    assert [(m.name, m.unit) for m in plant.measurements] == [("x", ""), ("b", "K")]
    assert plant.measure(5, [1, 2]).full().ravel().tolist() == [5, 2]


def test_constraints_on_states_hold_after_the_step_and_those_with_inputs_before():
    plant = integrator_plant(constraints=lambda v: {"a": v.x <= 1, "b": v.x * v.u >= 2})
    assert plant.path(3, 5, [], 7).full().ravel().tolist() == [7 - 1, 2 - 3 * 5]


def test_plants_are_equal_by_content_also_after_pickling():
    plant = integrator_plant(measurements=[Measurement("y", value=lambda v: 2 * v.x)])
    assert pickle.loads(pickle.dumps(plant)) == plant
    assert integrator_plant() == integrator_plant()
    assert integrator_plant() != integrator_plant(ode=lambda v: {"x": 1.001 * v.u})


def test_sensors_can_be_dropped_and_made_noisy():
    plant = setup("sensors.use=[x2]", "sensors.noise={x2:0.1}").plant
    assert [(m.name, m.noise) for m in plant.measurements] == [("x2", 0.1)]
    assert float(plant.measure([3, 4], [])) == 4
    assert plant != setup().plant


def test_cstr_rests_at_its_set_point():
    rates = setup().plant.dynamics([0.26319376, 0.65188366], 0.75834002, [])
    np.testing.assert_allclose(rates, 0, atol=1e-7)


@pytest.mark.filterwarnings("error")
def test_numpy_functions_that_casadi_knows_give_the_right_value():
    plant = integrator_plant(
        ode=lambda v: {"x": np.where(v.x > 0, np.exp(v.u), np.maximum(v.u, 2))}
    )
    assert [float(plant.dynamics(x, 1, [])) for x in (1, -1)] == [math.e, 2]


def filled(value):
    rates = np.zeros(2)
    rates[1] = value
    return rates[1]


def hushed(value):
    try:
        return int(value)
    except Exception:
        return 0


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: max(0.0, math.sqrt(x)),
        lambda x: 1 if math.exp(x) > 2 else 0,
        lambda x: min(1, float(x)),
        lambda x: np.nan_to_num(np.array([x], dtype=float))[0],
        lambda x: ca.fmax(0, ca.DM(x)),
        filled,
        hushed,
    ],
)
@pytest.mark.parametrize("part", ["ode", "running_cost", "constraints"])
def test_a_symbol_that_becomes_a_number_is_caught_with_its_line(convert, part):
    equations = {
        "ode": lambda v: {"x": v.u + convert(v.x)},
        "running_cost": lambda v: convert(v.x),
        "constraints": lambda v: {"top": v.u <= convert(v.x)},
    }
    with pytest.raises(DCVError, match=r"symbol into a number.*float array") as caught:
        integrator_plant(**{part: equations[part]})
    line = convert.__code__.co_firstlineno + 2 * (convert in (filled, hushed))
    assert f"{part} at line {line} of test_plant.py" in str(caught.value)
    assert math.isnan(float(Z))  # CasADi is left as it was


def test_numpy_values_give_the_same_plant():
    def plant(number, whole, pair):
        return integrator_plant(
            states=np.array([State("x", initial=pair(-1.0, 1.0), bounds=pair(-np.inf, 4.0))]),
            inputs=[Input("u", bounds=pair(-2.0, 2.0))],
            disturbances=[Disturbance("d", values=Normal(number(1), number(0.5)))],
            measurements=[Measurement("x", noise=number(0.25))],
            horizon=Horizon("fixed", steps=whole, dt=number(0.25)),
            ode=lambda v: {"x": np.array([v.u])},
            constraints=lambda v: {"top": v.x <= number(3)},
        )

    plain = plant(float, 30, lambda *both: both)
    assert plant(np.float32, np.int64(30), lambda *both: np.array(both)) == plain
    assert plant(lambda n: np.array([float(n)]), np.ceil(29.5), lambda *both: ca.DM(both)) == plain
    assert plant(np.float64, 0.3 / 0.1 * 10, lambda *both: list(map(np.float32, both))) == plain


def test_a_limit_of_infinity_is_no_constraint():
    limits = {"constraints": lambda v: {"a": v.x <= np.inf, "b": v.u >= -math.inf, "c": v.x <= 1}}
    plant = integrator_plant(**limits, terminal_constraints=lambda v: {"d": v.x < np.inf})
    assert (plant.path_names, plant.terminal_names) == (("c",), ())
