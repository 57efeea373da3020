"""Whatever the network and the measurements, the input is usable and the status true."""

import numpy as np
import psutil
import pytest

import dcvframe as dcv
from dcvframe import Status
from dcvframe.policy.finders import root_problem
from deployed import in_every_form, in_python
from support import integrator_plant, linear_dcv, policy_of, surrounded

pytestmark = pytest.mark.filterwarnings("error")
HUGE = [[1e30], [-1.7e308], [1.7e308], [5e-324]]


def random_law(rng, n_u, solver, forecast, kind, activation):
    names = "uvw"[:n_u]
    plant = integrator_plant(
        inputs=[dcv.Input(name, bounds=(0.1, 0.7)) for name in names],
        ode=lambda v: {"x": sum(v[name] for name in names) * v.x**2 - 1},
    )
    windows = np.linspace(0, 1, 9)[:, None]
    features = dcv.Features.fit(
        plant, dcv.Window.of(plant), rng.random((9, n_u)), windows, forecast
    )
    weights = (
        3 * rng.normal(size=(6, features.size)),
        rng.normal(size=(n_u, 6)) * (kind != "flat"),
    )
    offset = {"no root": 1e9, "flat": rng.integers(2)}.get(kind, 0)
    biases = (rng.normal(size=6), np.full(n_u, float(offset)))
    network = dcv.Network(weights, biases, np.zeros((n_u, features.size)), activation)
    fitted = dcv.NetworkDCV(network, positive_gain=bool(rng.integers(2)))
    return policy_of(plant, fitted, features, solver).law


def check(law, run, rows):
    for y, (status, *u) in zip(run, rows, strict=True):
        assert all(0.1 <= each <= 0.7 for each in u)
        scaled = law.features.input_scaling.scale(np.array([u]))
        [h], _ = root_problem(law.features, law.dcv, y, scaled[0]).h(scaled)
        free = ~np.isin(u, (0.1, 0.7))
        assert (
            status >= Status.OUTSIDE_DATA
            if abs(y[0] - 0.5) > 0.55
            else status != Status.OUTSIDE_DATA
        )
        assert status not in (Status.FILTERED, Status.NO_SAFE_INPUT)
        if status == Status.ROOT:
            assert np.abs(h).max() < 1e-8
        if status == Status.SATURATED:
            assert not free.all()
            assert np.abs(h[free]).max(initial=0) < 1e-8


@pytest.mark.parametrize(
    ("n_u", "solver", "forecast"),
    [(1, "grid", 0), (1, "newton", 1), (2, "grid", 1), (3, "newton", 0)],
)
def test_numpy_and_the_compiled_runtime(n_u, solver, forecast):
    rng, seen = np.random.default_rng(n_u), set()
    for kind in ("random", "random", "flat", "no root"):
        for activation in ("tanh", "relu", "softplus"):
            law = random_law(rng, n_u, solver, forecast, kind, activation)
            run = np.vstack([rng.random((4, 1)), HUGE])
            for runtime in ("numpy", "compiled"):
                check(law, run, rows := in_python(law, [run], runtime))
                seen |= set(rows[:, 0])
    assert {Status.SATURATED, Status.OUTSIDE_DATA, Status.NO_ROOT} <= seen


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("n_u", "kind"), [(1, "random"), (2, "flat"), (2, "no root")])
def test_the_exported_forms(n_u, kind):
    rng = np.random.default_rng(0)
    law, run = random_law(rng, n_u, "grid", 1, kind, "tanh"), np.vstack([rng.random((20, 1)), HUGE])
    for rows in in_every_form(law, [run]).values():
        check(law, run, rows)


@pytest.mark.parametrize("runtime", ["numpy", "compiled"])
def test_the_filter_survives_huge_values(runtime):
    plant = integrator_plant(
        ode=lambda v: {"x": v.u + v.x**3}, constraints=lambda v: {"top": v.x <= 1}
    )
    rows = in_python(surrounded(plant, linear_dcv([1, 0])).law, [np.array(HUGE)], runtime)
    assert np.abs(rows[:, 1]).max() <= 2
    assert rows[:, 0].tolist() == [*[Status.NO_SAFE_INPUT] * 3, Status.ROOT]


@pytest.mark.parametrize(
    "runtime", ["compiled", pytest.param("numpy", marks=pytest.mark.acceptance)]
)
def test_a_million_steps_do_not_grow_memory(runtime):
    policy, sizes = dcv.Policy(policy_of(integrator_plant(), linear_dcv([1, 0])).law, runtime), []
    for count in (10_000, 1_000_000):
        for step in range(count):
            policy.step([step % 7 / 10])
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 1_000_000
