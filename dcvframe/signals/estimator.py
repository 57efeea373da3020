"""Reading a plant's states and disturbances off its measurements."""

import casadi as ca
import numpy as np

from ..base.arrays import Array, Mask
from ..plant.plant import Plant
from ..plant.scenarios import nominal_scenario
from ..plant.variables import quantile
from .window import Window


class UnpredictableError(Exception):
    """The plant cannot be predicted from its measurements, for the reason given."""


def state_reader(plant: Plant, window: Window) -> tuple[Array, Array, Mask]:
    """z = centre + reader @ y, from the sensors that are affine; and which entries that tells."""
    x, d = plant.measure.sx_in()
    z, y = ca.vertcat(x, d), plant.measure(x, d)
    nominal = nominal_scenario(plant)
    point = np.concatenate([nominal.x0, nominal.d[0]])
    affine = ~np.array(ca.which_depends(y, z, 2, True))
    value, slopes = (each.full() for each in ca.Function("y", [z], [y, ca.jacobian(y, z)])(point))
    slopes = np.where(affine[:, None], slopes, 0)
    norms = np.linalg.norm(slopes, axis=1, keepdims=True)
    norms[norms == 0] = 1
    reader = np.linalg.pinv(slopes / norms) / norms.T
    read = np.abs(reader @ slopes - np.eye(len(point))).max(axis=1) < 1e-9
    if hidden := [
        state.name for state, known in zip(plant.states, read, strict=False) if not known
    ]:
        raise UnpredictableError(f"the state '{hidden[0]}' is not measured")
    # A late reading says nothing about a disturbance that has changed since.
    read[len(plant.states) :] &= np.array(
        [not (d.varying and window.delay) for d in plant.disturbances], bool
    )
    reader = reader * read[:, None] * affine
    return reader, point - reader @ np.where(affine, value[:, 0], 0), read


def has_hidden_state(plant: Plant, window: Window) -> bool:
    try:
        state_reader(plant, window)
    except UnpredictableError:
        return True
    return False


def is_fully_measured(plant: Plant, window: Window) -> bool:
    """Whether a policy can know all that the optimum does."""
    if has_hidden_state(plant, window):
        return False
    _, _, read = state_reader(plant, window)
    pairs = zip(plant.disturbances, read[len(plant.states) :], strict=True)
    certain = [
        quantile(d.values, 0) == quantile(d.values, 1) or (seen and not d.varying)
        for d, seen in pairs
    ]
    return all(certain) and not any(each.noise for each in plant.measurements)
