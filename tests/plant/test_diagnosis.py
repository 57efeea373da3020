import casadi as ca
import pytest

import dcvframe as dcv
from dcvframe.plant.diagnosis import inputs_with_jumps
from support import integrator_plant

SPRING = [dcv.State("x", initial=1), dcv.State("speed", initial=0)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"ode": lambda v: {"x": v.u + ca.sqrt(v.x - 1)}},
            r"equation of 'x' is nan .*x = 0, u = 0",
        ),
        ({"ode": lambda v: {"x": 2 * (v.u > 1) - 1}}, "'u' acts only through a threshold"),
        ({"ode": lambda v: {"x": ca.floor(v.u) * v.x}}, "'u' acts only through a threshold"),
        ({"ode": lambda v: {"x": ca.if_else(v.u > 0, 1 - v.x, -v.x)}}, "only through a threshold"),
        ({"running_cost": lambda v: 1 / v.x}, "running_cost is inf"),
        ({"constraints": lambda v: {"top": ca.log(v.x) <= 1}}, "constraint 'top' is -inf"),
        ({"inputs": [dcv.Input(name, bounds=(0, 1)) for name in "uw"]}, "'w' affects nothing"),
        ({"ode": lambda v: {"x": 100 * v.x + v.u}}, r"too coarse: 'x' .* dt=0.01 or less"),
        (
            {"states": SPRING, "ode": lambda v: {"x": v.speed, "speed": v.u - 1e4 * v.x}},
            "too coarse",
        ),
    ],
)
def test_a_faulty_plant_is_refused_before_any_work(changes, message, tmp_path):
    with pytest.raises(dcv.DCVError, match=message):
        dcv.run(integrator_plant(**changes))
    assert not list(tmp_path.iterdir())


def test_a_stiff_but_stable_plant_is_accepted():
    from dcvframe.testing import check_plant

    check_plant(integrator_plant(ode=lambda v: {"x": 1e3 * (v.u - v.x)}))


@pytest.mark.parametrize(
    ("changes", "jumps"),
    [
        ({"ode": lambda v: {"x": v.u + (v.u > 1)}}, ["u"]),
        ({"running_cost": lambda v: v.x**2 + (v.u > 0.1)}, ["u"]),
        ({"ode": lambda v: {"x": ca.if_else(v.u > 0, 3 * v.u, v.u)}}, []),
        ({"ode": lambda v: {"x": ca.sign(v.u) * v.u**2 + (v.x > 0)}}, []),
    ],
)
def test_a_jump_in_an_input_is_told_from_a_kink(changes, jumps):
    assert inputs_with_jumps(integrator_plant(**changes)) == jumps
