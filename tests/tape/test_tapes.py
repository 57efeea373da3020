"""A traced routine gives what NumPy gives, in C and in Python, and a stored one stays data."""

import copy
import json

import casadi as ca
import numpy as np
import pytest
import scipy.optimize

import dcvframe as dcv
from dcvframe.base.arrays import record
from dcvframe.codegen.c_code import CCode
from dcvframe.codegen.library import compiled_engine, python_engine
from dcvframe.safety.least_change import projected
from dcvframe.tape.algebra import inverted, is_positive_definite
from dcvframe.tape.equations import _BINARY, _CODES, _UNARY
from dcvframe.tape.routines import routine
from dcvframe.tape.tape import Tape
from dcvframe.tape.tracing import blank_tape, equation, traced
from dcvframe.tape.values import NotTraceableError

TABLE = np.arange(12.0).reshape(3, 4) ** 0.5
_X = ca.SX.sym("x", 2)
_ALL = [ca.SX.unary(_CODES[name], _X[0]) for name in _UNARY.split()]
_ALL += [ca.SX.binary(_CODES[name], _X[0], _X[1]) for name in _BINARY.split()]
EVERY_OPERATION = ca.Function("all", [_X], [ca.vertcat(*_ALL)])


class Examples:
    @routine
    def arrays(self, memory, a, b):
        a = a.copy()
        a[1:] = a[:-1]  # which overlap
        a -= a[0] * a.T.T
        wide = np.concatenate([a @ TABLE, a.T @ a, b[:, None] * np.tanh(b)], axis=1)
        extremes = [wide.max(), wide[1].argmin(), (wide > 0).any(), np.diagonal(a).sum()]
        return np.concatenate([wide.sum(axis=0), b @ a.T, b[np.array([2, 0])], extremes])

    @routine
    def branches(self, memory, a, b):
        first, second, count = b.copy(), -b, 0
        for k in range(int(3 * abs(b[0])) + 2, -1, -1):
            if a[k % 3, 0] > 1 or (k == 2 and not a[1].sum() > 0):
                continue
            before = first
            first, second = second, first + TABLE[k % 3, :3]
            second += before
            count += 1
            if count > 3:
                break
        memory["total"] += count
        if count == 1:
            return first * memory["total"]
        return second if b[1] > 0 else np.logaddexp(first, 0) / (1 + count)

    @routine
    def algebra(self, memory, a, b):
        inverse, size = inverted(a)
        return np.concatenate([inverse @ b, [size, is_positive_definite(a + a.T + 2 * np.eye(3))]])

    @routine
    def projection(self, memory, a, b):
        return projected(b, a[2, :2] - 1, a[:2], 0 * b, np.outer([-1, 1], np.ones(3)))

    @routine
    def operations(self, memory, a, b):
        return equation(EVERY_OPERATION, np.round(2 * b[:2]) / 2)  # with zeros and ties

    @routine
    def picks(self, memory, a, b):
        return a[int(b[0])]

    @routine
    def decides_outside_a_routine(self, memory, a, b):
        return sorted(b)[0]


def tape_of(name):
    blank = blank_tape(record({"total": 0}), {})
    return traced(blank, "main", getattr(Examples(), name), np.zeros((3, 3)), np.zeros(3))


def stored(tape, change=lambda data: None):
    data, arrays = tape.describe()
    change(data := json.loads(json.dumps(data, allow_nan=False)))
    return Tape.restore(data, copy.deepcopy(arrays))


def result_of(engine, a, b):
    *given, result = engine.parameters["main"]
    given[0][:], given[1][:] = a.ravel(), b
    engine.calls["main"]()
    return result


@pytest.mark.parametrize("name", ["arrays", "branches", "algebra", "projection", "operations"])
def test_a_stored_tape_gives_what_numpy_does(name):
    tape, rng = stored(tape_of(name)), np.random.default_rng(0)
    engines, memory = (compiled_engine(tape), python_engine(tape)), tape.memory.copy()
    for _ in range(60):
        a, b = rng.normal(size=(3, 3)), rng.normal(size=3)
        expected = getattr(Examples(), name)(memory, a, b)
        for engine in engines:
            np.testing.assert_allclose(result_of(engine, a, b), expected, rtol=1e-9, atol=1e-9)


def test_the_algebra_is_numpys_and_the_projection_scipys():
    rng, examples, moved = np.random.default_rng(1), Examples(), 0
    for _ in range(40):
        a, b = rng.normal(size=(3, 3)), rng.normal(size=3)
        definite = np.linalg.eigvalsh(a + a.T)[0] > -2
        expected = [*np.linalg.solve(a, b), abs(np.linalg.det(a)), definite]
        np.testing.assert_allclose(examples.algebra(None, a, b), expected)
        best = scipy.optimize.minimize(
            lambda u, b=b: np.sum((u - b) ** 2),
            0 * b,
            bounds=[(-1, 1)] * 3,
            constraints=scipy.optimize.LinearConstraint(a[:2], ub=1 - a[2, :2]),
            tol=1e-12,
        )
        if best.success:
            np.testing.assert_allclose(examples.projection(None, a, b), best.x, atol=1e-5)
            moved += not np.allclose(best.x, b.clip(-1, 1))
    assert moved > 10


def test_an_index_that_depends_on_the_numbers_stays_within_its_array():
    engine, a = compiled_engine(tape_of("picks")), np.arange(9.0)
    assert result_of(engine, a, np.ones(3)).tolist() == [3, 4, 5]
    for index in (-7e6, 7e6):
        assert set(result_of(engine, a, np.full(3, index))) <= set(a)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["routines"][0].update(name="main_1(){}; void f_1"),
        lambda data: data["routines"][0]["variables"].update(x_1="int; exit(1)"),
        lambda data: data["routines"][0]["body"].append(["set", "result_3", 0, "exit(1)"]),
        lambda data: data["routines"][0]["body"].append(["set", "exit(1); x", 0, 0]),
        lambda data: data["routines"][0]["body"].append(["call", 0, []]),
        lambda data: data["routines"][0]["body"].append(["exit(1)"]),
    ],
)
def test_text_in_a_stored_tape_never_becomes_code(change):
    for engine in (compiled_engine, python_engine):
        with pytest.raises((ValueError, KeyError)):
            engine(stored(tape_of("picks"), change))


def test_a_branch_that_a_tape_cannot_hold_is_named():
    with pytest.raises(NotTraceableError, match=r"write it with np\.where"):
        tape_of("decides_outside_a_routine")


@pytest.mark.parametrize("constant", [1e39, -1e39, 1e-46])
def test_single_precision_refuses_a_constant_that_is_out_of_its_range(constant):
    def add(data):
        data["routines"][0]["body"].append(["set", "memory.total", 0, constant])

    tape = stored(tape_of("picks"), add)
    assert repr(constant) in CCode(tape, ["main"]).source()
    with pytest.raises(dcv.DCVError, match=r"single precision has only.*--precision double"):
        CCode(tape, ["main"], single=True).source()
