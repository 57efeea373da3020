"""Dynamic self-optimizing control: near-optimal feedback from a learned controlled variable.

The names listed here are the public interface. Modules below this one are not.
"""

from typing import TYPE_CHECKING, Any

from .app.loading import load_policy
from .arrays import Array, Indices, Mask
from .compiler import compiled
from .errors import DCVError
from .folders import cache_folder
from .offline.accuracy import solve_from
from .offline.campaign import solve_scenarios
from .offline.counts import SolveCounts
from .offline.dataset import Dataset, DatasetBuilder, DatasetTask
from .offline.dataset_storage import load_dataset
from .offline.model import DCVModel, TrainingTask
from .offline.modes import Mode, Optima, find_optima
from .offline.ocp import Guess, OCPSolver, Solution, SolveStatus
from .offline.recording import Recording, Samples
from .parallel import progress
from .problem.calls import call
from .problem.plant import Plant
from .problem.scales import scales
from .problem.scenarios import Sampling, Scenario, draw_scenarios, random_stream, remainder
from .problem.simulation import simulate
from .problem.symbols import Expression, Symbols
from .problem.trajectory import Trajectory, readings
from .problem.variables import Disturbance, Horizon, Input, Measurement, Normal, State
from .registry import Component, Kind, hookimpl
from .runtime.dcv import DCV, Description
from .runtime.features import Features
from .runtime.network import Activation, Network, NetworkDCV
from .runtime.online import OnlineSolver, Root, RootProblem, Search, Status
from .runtime.policy import Decision, Policy
from .runtime.window import Window

if TYPE_CHECKING:
    from .app.api import Result, run

__all__ = [
    "DCV",
    "Activation",
    "Array",
    "Component",
    "DCVError",
    "DCVModel",
    "Dataset",
    "DatasetBuilder",
    "DatasetTask",
    "Decision",
    "Description",
    "Disturbance",
    "Expression",
    "Features",
    "Guess",
    "Horizon",
    "Indices",
    "Input",
    "Kind",
    "Mask",
    "Measurement",
    "Mode",
    "Network",
    "NetworkDCV",
    "Normal",
    "OCPSolver",
    "OnlineSolver",
    "Optima",
    "Plant",
    "Policy",
    "Recording",
    "Result",
    "Root",
    "RootProblem",
    "Samples",
    "Sampling",
    "Scenario",
    "Search",
    "Solution",
    "SolveCounts",
    "SolveStatus",
    "State",
    "Status",
    "Symbols",
    "TrainingTask",
    "Trajectory",
    "Window",
    "cache_folder",
    "call",
    "compiled",
    "draw_scenarios",
    "find_optima",
    "hookimpl",
    "load_dataset",
    "load_policy",
    "progress",
    "random_stream",
    "readings",
    "remainder",
    "run",
    "scales",
    "simulate",
    "solve_from",
    "solve_scenarios",
]


def __getattr__(name: str) -> Any:
    """Hydra and MLflow load only for those who design a policy, not for those who run one."""
    if name in ("Result", "run"):
        from .app import api

        return getattr(api, name)
    raise AttributeError(f"module 'dcvframe' has no attribute '{name}'")
