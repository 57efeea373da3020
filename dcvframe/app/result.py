"""What a design or a test gives."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..base.errors import DCVError
from ..data.dataset import Dataset
from ..plant.plant import Plant
from ..policy.policy import Policy
from ..report.page import Section, fragment
from ..report.summary import MAIN_ROLES, heading, results, summary
from ..report.verdict import notes, verdict
from .scenario import named_scenario
from .simulation import Simulation


@dataclass(frozen=True, eq=False)
class Result:
    """A finished design or test. Printed, or in a notebook, it shows its verdict and figures.

    Attributes:
        folder: Holds `metrics.json`, `report.html` and, after a design, `policy/`.
        metrics: The content of `metrics.json`.
        baseline: The policy that it was compared with, if any.
        dataset: What it was trained on; None after a test that did not find it beside the policy.
        run_id: In MLflow, or None if tracking is off.
        plant: What it was tested on, with any changes to the sensors and ranges.
    """

    folder: Path
    metrics: dict[str, Any]
    policy: Policy
    baseline: Policy | None
    dataset: Dataset | None
    run_id: str | None
    plant: Plant | None = None

    def __post_init__(self) -> None:
        """A test leaves its last scenario's parameters in a policy."""
        for each in filter(None, (self.policy, self.baseline)):
            if each.ports.parameters:
                each.set(**{own.name: own.value for own in each.ports.parameters})

    @property
    def verdict(self) -> str:
        """One of "FIT TO USE", "USE WITH CARE", "NOT FIT TO USE" and "NOT TESTED"."""
        return str(self.metrics["verdict"])

    @property
    def report(self) -> Path | None:
        """The file `report.html`, or None if none was written."""
        return file if (file := self.folder / "report.html").exists() else None

    @property
    def worst_case(self) -> dict[str, Any] | None:
        """The worst scenario that the search found, as the arguments of `simulate`."""
        return copy.deepcopy(self.metrics.get("worst_case"))

    def simulate(
        self,
        x0: Mapping[str, ArrayLike] | None = None,
        disturbances: Mapping[str, ArrayLike] | None = None,
        steps: int | None = None,
        *,
        noise: bool | Mapping[str, ArrayLike] = True,
        seed: int = 0,
    ) -> Simulation:
        """Run the policy in closed loop on a scenario of your own. What is not named is nominal.

        Args:
            x0: The initial states by name.
            disturbances: By name, a number that holds or one value for each step.
            steps: By default, as many as the disturbances have values, or else the horizon's.
            noise: Whether the sensors have their declared noise and bias, drawn with `seed`. Or
                else, by a measurement's name, what is added to it: a number, or one for each step.
        """
        if not (self.plant and self.plant.modelled):
            raise DCVError("There is nothing to simulate, since the plant has no equations.")
        errors = noise if isinstance(noise, Mapping) else None
        drawn = seed if noise and errors is None else None
        scenario = named_scenario(self.plant, x0, disturbances, steps, drawn, errors)
        return Simulation(self.plant, self.policy, scenario)

    def __repr__(self) -> str:
        return f"<Result in '{self.folder}'>"

    def __str__(self) -> str:
        return summary(self.metrics)

    def _repr_html_(self) -> str:
        metrics = self.metrics
        figures = Section("Results", notes(metrics), results(metrics, MAIN_ROLES))
        return fragment([Section(heading(metrics), verdict(metrics)), figures])
