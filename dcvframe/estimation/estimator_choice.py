"""Whether a policy gets an estimator."""

from dataclasses import dataclass
from typing import Annotated, Literal

import casadi as ca

from ..base import limits
from ..base.errors import DCVError
from ..data.dataset_builder import DatasetBuilder
from ..plant.plant import Plant
from ..plant.step import symbols
from ..plant.variables import is_uncertain
from ..signals.estimator import is_fully_measured
from ..signals.window import Window
from ..tape.equations import is_storable

_FEW_STATES = 24  # with more, a filter that only removes offsets would be nearly all of a step


@dataclass(frozen=True)
class EstimatorSettings:
    """The extended Kalman filter. It is designed from the plant's ranges and noise."""

    name: Annotated[Literal["auto", "ekf", "none"], "Set by the group `estimator`"] = "auto"
    offset_free: Annotated[bool, "On an infinite horizon, also estimate the model's error"] = True

    def is_wanted(
        self, plant: Plant, window: Window, forecast: int, builder: DatasetBuilder
    ) -> bool:
        """Whether the DCV reads an estimate. `auto` leaves the paper's forms as they are."""
        if self.name == "none" and not plant.kept:
            return False
        obstacle = self.obstacle(plant, window, builder)
        self._refuse_if_needed(plant, obstacle)
        known = is_fully_measured(plant, window)
        paper = window.length > 1 or forecast > 0 or plant.horizon.steps == 1
        offsets = self.offset_free and plant.horizon.kind == "infinite"
        needed = not known or window.delay > 0 or (offsets and plant.declared <= _FEW_STATES)
        return self.name == "ekf" or bool(plant.kept) or (needed and not paper and not obstacle)

    def check_size(self, plant: Plant, window: Window) -> None:
        """Quickly, since all else is slow on a plant that fails this."""
        self._refuse_if_needed(plant, _why_too_large(plant, window))

    def obstacle(self, plant: Plant, window: Window, builder: DatasetBuilder) -> str:
        """Why there can be none; empty if there can."""
        if self.name == "none":
            return "estimator=none is set"
        if reason := why_no_observer(plant, window):
            return reason
        direct = builder.simulates or (is_fully_measured(plant, window) and not plant.kept)
        return "" if direct else "the dataset holds the sensors' readings, and not the states"

    def _refuse_if_needed(self, plant: Plant, obstacle: str) -> None:
        if plant.kept and obstacle:
            raise DCVError(
                "The time and past inputs, for moves, dead time or feedthrough, are kept by the "
                f"estimator, and {obstacle}. Change that, or leave those out of the plant."
            )
        if self.name == "ekf" and obstacle:
            raise DCVError(f"There can be no estimator, because {obstacle}. Set estimator=none.")


def why_no_observer(plant: Plant, window: Window) -> str:
    """Empty if the plant can have one."""
    if not plant.modelled:
        return "the plant has no equations"
    if reason := _why_too_large(plant, window):
        return reason
    variables = symbols(plant)
    step = ca.Function("step", variables, [plant.step(*variables)[0]])
    if not is_storable(step, plant.measure):
        return "the equations call a function that cannot be stored"
    return ""


def _why_too_large(plant: Plant, window: Window) -> str:
    size = len(plant.states) + plant.declared + len(plant.disturbances) + len(plant.inputs)
    size += sum(window.delay + m.delay + is_uncertain(m.bias) for m in plant.measurements)
    reason = f"the states and late readings take over {limits.ESTIMATES} estimates"
    return reason if size > limits.ESTIMATES else ""
