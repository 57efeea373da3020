"""`dcvframe case=NAME` and its sweeps, through Hydra."""

import contextlib
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import hydra
import joblib
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ..plant.plant import Plant
from .api import design
from .config import compose, explained, plain, sweep_corners
from .search_path import CONFIG_MODULE
from .settings import build_plant, build_setup
from .sweep import score, sweeping


def run_design(arguments: Sequence[str]) -> None:
    """Check the settings of every job that can be foreseen, and then hand over to Hydra."""
    options = [each for each in arguments if each in ("-m", "--multirun")]
    overrides = [each for each in arguments if each not in options]
    plants: dict[str, Plant] = {}
    with contextlib.ExitStack() as stack:
        # Hydra's other options print something or move the configs; each job checks itself anyway.
        if not any(each.startswith("-") for each in overrides):
            is_sweep = bool(options) or "hydra.mode=MULTIRUN" in overrides
            corners = list(sweep_corners(overrides, sweeping=is_sweep))
            configs = (compose(corner)[0] for corner in corners)
            setups = [build_setup(each, _plant(each, plants)) for each in configs]
            if is_sweep:
                overrides += stack.enter_context(sweeping(overrides, setups, corners[0]))
            arguments = [*options, *overrides]
        sys.argv[1:] = arguments
        os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise errors instead of printing them

        @hydra.main(config_path=f"pkg://{CONFIG_MODULE}", config_name="config", version_base="1.3")
        def job(config: DictConfig) -> float:
            return _job(config, plants)

        with explained():
            job()


def _job(config: DictConfig, plants: dict[str, Plant]) -> float:
    own, settings = HydraConfig.get(), plain(config)
    in_sweep = own.mode is RunMode.MULTIRUN
    if in_sweep and settings["workers"] == -1 and "n_jobs" in own.launcher:
        settings["workers"] = _share_of_cores(own.launcher.n_jobs)
    # Even with hydra.job.chdir, mlflow.db belongs where the command was typed.
    with contextlib.chdir(own.runtime.cwd):
        result = design(_plant(settings, plants), folder=own.runtime.output_dir, config=settings)
    if not in_sweep:
        print(f"{result}\nPolicy: {result.folder / 'policy'}")
        if result.report:
            print(f"Report: {result.report}")
    if result.metrics["interrupted"]:
        raise KeyboardInterrupt  # so that a sweep or a script stops too
    return score(result.metrics)


def _plant(config: Mapping[str, Any], plants: dict[str, Plant]) -> Plant:
    """Each is kept by its settings, so that a user's file runs once for a whole sweep."""
    if (key := repr(config.get("plant"))) not in plants:
        plants[key] = build_plant(config)
    return plants[key]


def _share_of_cores(jobs: int) -> int:
    cores = int(joblib.cpu_count())
    return max(1, cores // (jobs if jobs > 0 else cores))
