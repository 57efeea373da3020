"""Designing and testing a policy. The commands call these functions too."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from ..base.errors import DCVError
from ..plant.plant import Plant
from ..policy.policy import Policy
from .arguments import Location, Settings, TestSettings, plant_choice, split_settings
from .config import compose
from .job import execute
from .loading import load_policy
from .result import Result
from .retest import origin_case, retest
from .settings import Setup, build_plant, build_setup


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
    return execute(*_prepared(plant, folder, config, settings))[0]


def evaluate(
    policy: Policy | Location,
    plant: Plant | Location | None = None,
    *,
    folder: Location | None = None,
    config: Mapping[str, Any] | None = None,
    **settings: Unpack[TestSettings],
) -> Result:
    """Test a policy in closed loop on new scenarios, maybe with another plant, ranges or noise.

    The other arguments are those of `design`, without the settings that are part of the policy.

    Args:
        policy: A `Policy`, or its folder or URI. A stored one brings the `sensors` and `ranges`
            of its design, unless `plant` names a case.
        plant: It may be left out for a stored policy that was designed for a case.
    """
    if not isinstance(policy, Policy | str | os.PathLike):
        raise DCVError(f"Pass a dcvframe.Policy or its folder, not {policy!r}.")
    source = None if isinstance(policy, Policy) else str(policy)
    origin = functools.partial(origin_case, source)
    setup, place = _prepared(plant, folder, config, settings, origin)
    own = copy.copy(policy) if isinstance(policy, Policy) else load_policy(policy)
    return retest(setup, own, source, place)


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


def _prepared(
    plant: Plant | Location | None,
    folder: Location | None,
    config: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
    origin: Callable[[list[str]], list[str]] = lambda chosen: [],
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
    return build_setup(config, built), Path(folder).expanduser()
