"""The core treats a plugin's DCV and online solver as it treats its own."""

import dataclasses

import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.policy.arithmetic_check import check_arithmetic
from dcvframe.policy.policy import changed
from dcvframe_plugins.online_solvers.searches import Grid, Newton
from deployed import disagreement
from support import integrator_plant, linear_dcv, linear_quadratic, policy_of, unscaled_features

READINGS = np.linspace(-1.5, 1.5, 7)[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Cubic(dcv.DCV):
    """h = u³ + u + slope · x, which has no closed form here."""

    slope: np.ndarray
    positive_gain = True

    def evaluate(self, z):
        u, x = z.T
        by_z = np.stack([3 * u**2 + 1, 0 * x + self.slope.item()], axis=1)
        return (u**3 + u + self.slope.item() * x)[:, None], by_z[:, None]

    def describe(self):
        return dcv.Description({}, {"slope": self.slope})


class TracedCubic(Cubic):
    def arithmetic(self, features):
        def residual(weights, seen, u, tangents):
            return u**3 + u + seen @ weights["slope"], (tangents * (3 * u**2 + 1)).T

        return dcv.Arithmetic(
            {"slope": self.slope}, lambda weights: TracedCubic(weights["slope"]), residual=residual
        )


def inputs(policy):
    return np.array([policy.step(y).u for y in READINGS])


def test_a_plugins_h_compiles_and_exports_once_it_states_its_arithmetic():
    plain, traced = (
        policy_of(integrator_plant(), kind(np.array([[0.8]])), solver="grid")
        for kind in (Cubic, TracedCubic)
    )
    assert (plain.runtime, traced.runtime) == ("numpy", "compiled")
    np.testing.assert_allclose(inputs(traced), inputs(plain), atol=1e-8)
    assert disagreement(traced.law, [READINGS]) < 1e-9


@pytest.mark.parametrize(
    "built_in",
    [Newton(tolerance=1e-9, max_iterations=9), Grid(tolerance=1e-9, max_iterations=9, points=5)],
)
@pytest.mark.parametrize("fitted", [linear_dcv([1, 0.4]), TracedCubic(np.array([[0.8]]))])
def test_a_subclass_of_a_built_in_solver_has_its_own_solve_called(built_in, fitted):
    class Halving(type(built_in)):
        def solve(self, problem):
            return [dataclasses.replace(each, u=each.u / 2) for each in super().solve(problem)]

    class Renamed(type(built_in)):
        pass

    policy = changed(policy_of(integrator_plant(), fitted), solver=built_in)
    halving = changed(policy, solver=Halving(**vars(built_in)))
    np.testing.assert_allclose(inputs(halving), inputs(policy) / 2, atol=1e-8)
    assert changed(policy, solver=Renamed(**vars(built_in))).runtime == "compiled"


def test_the_network_of_a_law_in_closed_form_still_goes_through_such_a_solver():
    class Fixed(Newton):
        def solve(self, problem):
            return [dcv.Root(np.array([0.25]), dcv.Status.ROOT, 0.0)]

    h = dcv.Network((np.array([[0, 1.0]]), np.eye(1)), (np.zeros(1),) * 2, np.eye(1, 2))
    policy = policy_of(integrator_plant(), dcv.NetworkDCV(h, positive_gain=True))
    assert policy.law.arithmetic.candidates
    assert (inputs(changed(policy, solver=Fixed(tolerance=0.1, max_iterations=1))) == 0.5).all()


def test_a_subclass_that_changes_h_does_not_inherit_the_arithmetic():
    class Shifted(dcv.NetworkDCV):
        def evaluate(self, z):
            h, by_z = super().evaluate(z)
            return h - 0.25, by_z

    policy = policy_of(integrator_plant(), Shifted(linear_dcv([1, 0]).h, positive_gain=True))
    assert policy.step([0]).u == pytest.approx(0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Written(dcv.DCV):
    """h = u − Σ law(gain, window), for a law of the test's, whose `arithmetic` it can change."""

    gain: np.ndarray
    law: object
    changes: dict
    positive_gain = True

    def evaluate(self, z):
        roots = [self.law(self.gain, each[1:].copy()).sum() for each in z]
        return z[:, :1] - np.array(roots)[:, None], np.tile(np.eye(1, 3), (len(z), 1, 1))

    def describe(self):
        return dcv.Description({}, {"gain": self.gain})

    def arithmetic(self, features):
        def candidates(weights, seen):
            return self.law(weights["gain"], seen).sum() * np.ones((1, 1)), np.zeros(1)

        def with_weights(weights):
            return dataclasses.replace(self, gain=weights["gain"])

        own = dcv.Arithmetic({"gain": self.gain}, with_weights, candidates)
        return dataclasses.replace(own, **self.changes)


def check(law=lambda gain, x: gain * x, **changes):
    windows = np.random.default_rng(0).uniform(-1, 1, (8, 2))
    fitted = Written(np.array([0.5, -2]), law, changes)
    check_arithmetic(fitted, unscaled_features(linear_quadratic()), windows)


def aliased(gain, x):
    before = after = gain * x
    after += 1
    return before


def assigned(gain, x):
    result = gain * x
    result[0] = 0
    return result


@pytest.mark.parametrize(
    "law",
    [
        lambda gain, x: np.stack([x, gain], axis=-1)[0] * np.dot(gain, x),
        lambda gain, x: np.outer(gain[:, None] * x, x).max(axis=1, keepdims=True) * x[[1, 0]],
        lambda gain, x: np.sum(np.stack([x, gain]) ** 2, axis=(0, 1)) * np.abs(x),
    ],
)
def test_numpys_usual_forms_pass_the_check(law):
    assert check(law) is None


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"law": lambda gain, x: gain * x if x[0] > 0 else x}, r"cannot be traced.*np\.where"),
        ({"law": lambda gain, x: (gain * x)[x > 0]}, "no mask"),
        ({"law": lambda gain, x: np.outer(gain, x)[[0, 1], [1, 0]]}, "one list of indices"),
        ({"law": lambda gain, x: gain * np.linalg.norm(x)}, "cannot be traced.*what it may use"),
        ({"law": assigned}, "cannot be assigned"),
        ({"law": aliased}, "other numbers when it is traced"),
        ({"candidates": None}, "needs `candidates` or `residual`"),
        ({"candidates": lambda w, x: (x[:1], np.zeros(1))}, r"from `candidates`, not \[\(1, 1\)"),
        ({"candidates": lambda w, x: (x[None, :1], np.zeros(1))}, "no root of `evaluate`"),
        ({"cost_to_go": lambda x: x}, "from `cost_to_go`"),
        ({"with_weights": lambda w: Written(np.ones(2), np.multiply, {})}, "`with_weights`"),
    ],
)
def test_a_mistake_in_the_arithmetic_is_named(mistake, message):
    with pytest.raises(dcv.DCVError, match=f"`arithmetic` of Written .*{message}"):
        check(**mistake)


def test_weights_of_any_shape_descend():
    weights, soap = {"vector": np.ones(3), "cube": np.ones((2, 2, 2))}, dcv.Soap()
    for _ in range(200):
        weights = soap.step(weights, weights, 0.02)
    assert max(np.abs(each).max() for each in weights.values()) < 0.1
