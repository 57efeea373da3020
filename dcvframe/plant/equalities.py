"""Equalities along the path. Each is solved for an input, which then follows from the others."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from .algebraic import solution
from .calls import call_rows
from .symbols import Expression, Relation
from .variables import Algebraic, Input

_PROBES, _INDEPENDENT = 16, 1e-8


def paired(relations: Sequence[Relation]) -> list[Relation]:
    """Two inequalities that leave no room between them are one equality, with the first's name."""
    amounts = ca.vertcat(ca.SX(0, 1), *(each.amount for each in relations))
    if len(relations) < 2 or not (symbols := ca.symvar(amounts)):
        return list(relations)
    points = np.random.default_rng(0).uniform(0.1, 2, (_PROBES, len(symbols)))
    values = call_rows(ca.Function("amounts", [ca.vertcat(*symbols)], [amounts]), points)
    with np.errstate(all="ignore"):
        directions = (values / np.linalg.norm(values, axis=0)).T
    found: dict[int, Relation] = {}
    for row, each in enumerate(relations):
        opposite = np.abs(directions[:row] + directions[row]).max(axis=1) < 1e-12
        if (
            twin := next((t for t in np.flatnonzero(opposite).tolist() if t in found), None)
        ) is None:
            found[row] = each
        else:
            found[twin] = found[twin]._replace(is_equality=True)
    return list(found.values())


def dependent_inputs(names: Sequence[str], slopes: Array, inputs: Sequence[Input]) -> list[int]:
    """For each equality the free input with the most effect on it. `slopes` are typical ones."""
    is_free = [not (e.values or e.rate or e.dwell > 1 or e.manual) for e in inputs]
    slopes = np.nan_to_num(slopes) * [np.ptp(each.bounds) for each in inputs]
    sizes, slopes, found = np.abs(slopes).max(axis=1), slopes * is_free, []
    for row, name in enumerate(names):
        place = int(np.abs(slopes[row]).argmax())
        if abs(slopes[row, place]) <= _INDEPENDENT * sizes[row]:
            raise DCVError(
                f"the equality '{name}' needs an input of its own that can meet it within a step, "
                "with no values, rate, dwell or manual. Otherwise make it Soft, or give it a "
                "band with two inequalities."
            )
        slopes = slopes - np.outer(slopes[:, place], slopes[row]) / slopes[row, place]
        found.append(place)
    return found


def solved_for(
    places: Sequence[int], amounts: Expression, u: Expression, inputs: Sequence[Input]
) -> Expression:
    """u, with the entries at those places such that the amounts are zero."""
    unknowns = [Algebraic(inputs[i].name, guess=sum(inputs[i].bounds) / 2) for i in places]
    found = ca.SX(u)
    found[list(places)] = solution(unknowns, u[list(places)], amounts)
    return found
