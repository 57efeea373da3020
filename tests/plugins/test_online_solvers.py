import numpy as np
import pytest

from dcvframe import RootProblem, Status
from support import setup


@pytest.fixture(params=["newton", "grid"])
def solver(request):
    return setup(f"online_solver={request.param}").online_solver


def scalar(function, guess=0.0, positive_gain=True):
    def h(u):
        return function(u), (function(u + 1e-30j).imag / 1e-30)[..., None]

    return RootProblem(h, np.array([guess]), positive_gain)


def cubic(u):
    return (u + 0.6) * (u - 0.1) * (u - 0.5)


@pytest.mark.parametrize("guess", [-1, -0.3, 0, 0.9, 1])
@pytest.mark.parametrize(
    "function",
    [
        lambda u: u - 0.3,
        lambda u: np.tanh(200 * (u - 0.3)),
        lambda u: np.arctan(30 * (u - 0.3)),
        lambda u: 1e-6 * (u - 0.3),
        lambda u: (u - 0.3) * (1.1 + np.sin(9 * u)),
    ],
)
def test_a_single_root_is_found_from_anywhere(solver, function, guess):
    [root] = solver.solve(scalar(function, guess))
    assert root.status is Status.ROOT
    assert root.u == pytest.approx([0.3], abs=1e-4)
    assert root.residual == abs(function(root.u)[0]) <= 1e-9


@pytest.mark.parametrize("positive_gain", [True, False])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_root_beyond_a_bound_saturates(solver, side, positive_gain):
    [root] = solver.solve(scalar(lambda u: u - 3 * side, positive_gain=positive_gain))
    assert (root.status, root.u[0], root.residual) == (Status.SATURATED, side, 0)


@pytest.mark.parametrize("guess", [0.05, 0.1, 0.15])
def test_a_root_with_the_wrong_slope_is_never_taken(solver, guess):
    for root in solver.solve(scalar(cubic, guess)):
        assert root.status is Status.ROOT
        assert round(root.u[0], 6) in (-0.6, 0.5)


@pytest.mark.parametrize(("positive", "roots"), [(True, [-0.6, 0.5]), (False, [-0.6, 0.1, 0.5])])
def test_grid_finds_every_acceptable_root(positive, roots):
    found = setup().online_solver.solve(scalar(cubic, positive_gain=positive))
    assert sorted(root.u[0] for root in found) == pytest.approx(roots)


@pytest.mark.parametrize(("guess", "root"), [(-0.4, -0.6), (0.8, 0.5)])
def test_newton_stays_on_its_branch(guess, root):
    [found] = setup("online_solver=newton").online_solver.solve(scalar(cubic, guess))
    assert found.u == pytest.approx([root])


@pytest.mark.parametrize("function", [lambda u: (u - 0.2) ** 2 + 0.1, lambda u: 0 * u + 1])
def test_no_root_is_reported_as_such(solver, function):
    [root] = solver.solve(scalar(function, positive_gain=False))
    assert root.status is Status.NO_ROOT
    assert abs(root.u[0]) <= 1
    assert root.residual >= 0.1


@pytest.mark.parametrize("n_u", [2, 3])
def test_coupled_inputs_are_at_a_root_or_pushed_against_a_bound(solver, n_u):
    rng = np.random.default_rng(n_u)
    for _ in range(40):
        gain = np.eye(n_u) + rng.uniform(-0.3, 0.3, (n_u, n_u))
        free = rng.uniform(-1.5, 1.5, n_u)

        def h(u, gain=gain, free=free):
            return (u - free) @ gain.T, np.tile(gain, (len(u), 1, 1))

        [root] = solver.solve(RootProblem(h, rng.uniform(-1, 1, n_u), positive_gain=True))
        np.testing.assert_allclose(
            np.clip(root.u - h(root.u[None])[0][0], -1, 1), root.u, atol=1e-8
        )
        assert root.status is (Status.ROOT if np.abs(free).max() < 1 else Status.SATURATED)
