"""Designing and testing a policy. The commands call these functions too."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Unpack

from ..base.errors import DCVError, unknown
from ..plant.plant import Plant
from ..policy.policy import Policy
from .arguments import Location, Settings, TestSettings, plant_choice, split_settings
from .config import compose
from .job import execute
from .loading import load_policy
from .origins import plant_of, signals_alone
from .result import Result
from .retest import names_its_case, origin_case, retest
from .settings import Setup, build_plant, build_setup
from .simulator_test import imported_gymnasium, simulator_test

_SIMULATED = 100  # runs


def design(
    plant: Plant | Location,
    *,
    folder: Location | None = None,
    config: Mapping[str, Any] | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Design a policy for the plant, test it in closed loop, and write both to a folder.

    Args:
        plant: A `Plant`, the name of a case, or a Python file that defines a plant.
        folder: Where to write; by default `outputs/NAME/TIME`.
        config: Every setting at once, as Hydra composes them and as a run's `config.yaml` holds
            them. It needs a `Plant` and a `folder`, and takes no other settings.
        settings: Those to change, such as `seed=1, budget=5`. A section takes a mapping, as in
            `evaluation={"scenarios": 200}`. A group takes its choice, as in `model="linear"`, or
            a mapping with any choice as `"name"`. `plant_settings` go to a case's or file's plant.

    Raises:
        DCVError: For a mistake in the plant or the settings.
    """
    return execute(*prepared(plant, folder, config, settings))[0]


def evaluate(
    policy: Policy | Location,
    plant: Plant | Location | None = None,
    *,
    folder: Location | None = None,
    config: Mapping[str, Any] | None = None,
    simulator: Any = None,
    runs: int | None = None,
    steps: int | None = None,
    **settings: Unpack[TestSettings],
) -> Result:
    """Test a policy in closed loop on new scenarios, maybe with another plant, ranges or noise.

    The other arguments are those of `design`, without the settings that are part of the policy.

    Args:
        policy: A `Policy`, or its folder or URI. A stored one brings the `sensors` and `ranges`
            of its design, unless `plant` names a case.
        plant: By default, the one that it was designed for.
        simulator: To run in place of the plant's equations: an object with `reset(seed)` and
            `step(u)`, a Gymnasium environment or its id, or the path of an FMU.
        runs: Of the simulator, by default 100. Without one, it is `evaluation.runs`.
        steps: In a run of the simulator; by default an environment's own, or else the horizon's.
    """
    if simulator is None:
        if steps is not None:
            raise DCVError("`steps` is for a simulator; otherwise the plant's horizon counts.")
        return retest(*_for_a_test(policy, plant, folder, config, settings, runs))
    parts = _for_a_test(policy, plant, folder, config, settings, needs_equations=False)
    return simulator_test(*parts, simulator, _SIMULATED if runs is None else runs, steps)


def verify(
    policy: Policy | Location,
    plant: Plant | Location | None = None,
    *,
    runs: int = 100_000,
    precision: Literal["double", "single"] = "double",
    folder: Location | None = None,
    config: Mapping[str, Any] | None = None,
    **settings: Unpack[TestSettings],
) -> Result:
    """`evaluate` with many `runs`, and a million steps of the exported C in that `precision`."""
    if precision not in ("double", "single"):
        raise DCVError(unknown("precision", precision, ("double", "single")))
    if not runs:
        raise DCVError("runs=0 would verify nothing; give a whole number from 1 up.")
    return retest(*_for_a_test(policy, plant, folder, config, settings, runs), precision)


def environment(plant: Plant | Location) -> Any:
    """The plant as a Gymnasium environment, whose episodes are random scenarios.

    An action holds the inputs, and an observation the measurements and then any previews. The
    reward is minus the step's cost. `info` has the true states and disturbances by name, and the
    step's `violations`, which end no episode.
    """
    imported_gymnasium()
    from ..verification.environment import PlantEnvironment

    built = plant if isinstance(plant, Plant) else build_plant(compose(plant_choice(plant))[0])
    if not built.modelled:
        raise DCVError("There is nothing to simulate, since the plant has no equations.")
    return PlantEnvironment(built)


def _for_a_test(
    policy: Policy | Location,
    plant: Plant | Location | None,
    folder: Location | None,
    config: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
    runs: int | None = None,
    *,
    needs_equations: bool = True,
) -> tuple[Setup, Policy, str | None, Path]:
    if not isinstance(policy, Policy | str | os.PathLike):
        raise DCVError(f"Pass a dcvframe.Policy or its folder, not {policy!r}.")
    source = None if isinstance(policy, Policy) else str(policy)
    own = copy.copy(policy) if isinstance(policy, Policy) else load_policy(policy)
    if plant is None and not (source and names_its_case(source)):
        plant = plant_of(policy if isinstance(policy, Policy) else str(policy))
        plant = plant or (None if needs_equations else signals_alone(own.ports))
    if needs_equations and isinstance(plant, Plant) and not plant.modelled:
        raise DCVError("The plant has no equations to test on. Name one that has, or a simulator.")
    if runs is not None and config is None:
        settings = {**settings, "evaluation": {**settings.get("evaluation", {}), "runs": runs}}
    elif runs is not None and config:
        config = {**config, "evaluation": {**config["evaluation"], "runs": runs}}
    origin = functools.partial(origin_case, source)
    setup, place = prepared(plant, folder, config, settings, origin, designs=False)
    return setup, own, source, place


def run(case: str | Plant, overrides: Sequence[str] = ()) -> Result:
    """Call `design` with the settings written as on the command line.

    Args:
        case: The name of a case; or a plant, or its `.py` file, to run with default settings.
        overrides: Such as `["seed=1", "hydra.run.dir=out"]`.
    """
    if isinstance(overrides, str):
        raise DCVError(f"Pass the overrides as a list, as in {overrides.split()}.")
    config, folder = compose([*plant_choice(case), *overrides])
    if isinstance(case, Plant):
        return design(case, folder=folder, config=config | {"plant": None})
    return design(build_plant(config), folder=folder, config=config)


def prepared(
    plant: Plant | Location | None,
    folder: Location | None,
    config: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
    origin: Callable[[list[str]], list[str]] = lambda chosen: [],
    *,
    designs: bool = True,
) -> tuple[Setup, Path]:
    """The checked settings and the folder. `origin` gives the overrides that go before the rest."""
    built = plant if isinstance(plant, Plant) else None
    if config is None:
        choices, values = split_settings(plant, settings)
        first = origin([*choices, *settings, *["plant"] * bool(built)])
        config, usual = compose([*first, *choices], values)
        folder = folder or usual
    elif settings or not (folder and built):
        raise DCVError("`config` holds every setting; pass it with only a Plant and a folder.")
    return build_setup(config, built, designs=designs), Path(folder).expanduser()
