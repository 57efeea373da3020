"""Dynamic self-optimizing control: near-optimal feedback from a learned controlled variable.

The names listed here are the public interface. Modules below this one are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .app.loading import load_policy
from .base.arrays import Array, Indices, Mask
from .base.errors import DCVError
from .base.registry import Component, Kind, hookimpl
from .data.dataset import Dataset, load_dataset
from .data.dataset_builder import DatasetBuilder, DatasetTask
from .data.recording import Recording, Samples
from .execution.cache import cache_folder
from .execution.compiler import compiled, shared_library
from .execution.decisions import decided
from .execution.progress import progress
from .execution.work import count_work
from .importing.torch_network import from_torch
from .learning.dcv_model import DCVModel, TrainingTask, TuningTask
from .learning.soap import Soap
from .plant.calls import call
from .plant.kinks import epigraph, smoothed
from .plant.plant import Plant
from .plant.scales import scales
from .plant.scenarios import Sampling, Scenario, draw_scenarios, random_stream, remainder
from .plant.simulation import simulate
from .plant.symbols import Expression, Symbols
from .plant.trajectory import Trajectory, readings
from .plant.variables import (
    Algebraic,
    Disturbance,
    Drift,
    Hard,
    Horizon,
    Input,
    Measurement,
    Normal,
    Parameter,
    Profiles,
    Soft,
    State,
    Steps,
)
from .policy.branches import BranchDCV
from .policy.dcv import DCV, Arithmetic, Description
from .policy.decision import Decision, Explanation
from .policy.network import Activation, Network
from .policy.network_dcv import NetworkDCV
from .policy.online_solver import OnlineSolver
from .policy.policy import Policy
from .policy.roots import Root, RootProblem
from .policy.search import Search
from .policy.status import Status
from .signals.features import Features
from .signals.window import Window
from .solving.accuracy import solve_from
from .solving.counts import SolveCounts
from .solving.multistart import Mode, Optima, find_optima
from .solving.ocp_solver import Guess, OCPSolver, Solution, SolveStatus
from .solving.warm_starts import solve_scenarios

if TYPE_CHECKING:
    from .app.api import design, environment, evaluate, run, verify
    from .app.modelling import Fit, Model, fit, identify
    from .app.monitoring import Health, monitor
    from .app.result import Result
    from .app.sensor_choice import SensorChoice, sensors
    from .app.simulation import Simulation

__all__ = [
    "DCV",
    "Activation",
    "Algebraic",
    "Arithmetic",
    "Array",
    "BranchDCV",
    "Component",
    "DCVError",
    "DCVModel",
    "Dataset",
    "DatasetBuilder",
    "DatasetTask",
    "Decision",
    "Description",
    "Disturbance",
    "Drift",
    "Explanation",
    "Expression",
    "Features",
    "Fit",
    "Guess",
    "Hard",
    "Health",
    "Horizon",
    "Indices",
    "Input",
    "Kind",
    "Mask",
    "Measurement",
    "Mode",
    "Model",
    "Network",
    "NetworkDCV",
    "Normal",
    "OCPSolver",
    "OnlineSolver",
    "Optima",
    "Parameter",
    "Plant",
    "Policy",
    "Profiles",
    "Recording",
    "Result",
    "Root",
    "RootProblem",
    "Samples",
    "Sampling",
    "Scenario",
    "Search",
    "SensorChoice",
    "Simulation",
    "Soap",
    "Soft",
    "Solution",
    "SolveCounts",
    "SolveStatus",
    "State",
    "Status",
    "Steps",
    "Symbols",
    "TrainingTask",
    "Trajectory",
    "TuningTask",
    "Window",
    "cache_folder",
    "call",
    "compiled",
    "count_work",
    "decided",
    "design",
    "draw_scenarios",
    "environment",
    "epigraph",
    "evaluate",
    "find_optima",
    "fit",
    "from_torch",
    "hookimpl",
    "identify",
    "load_dataset",
    "load_policy",
    "monitor",
    "progress",
    "random_stream",
    "readings",
    "remainder",
    "run",
    "scales",
    "sensors",
    "shared_library",
    "simulate",
    "smoothed",
    "solve_from",
    "solve_scenarios",
    "verify",
]
_LAZY = {
    "design": "api",
    "environment": "api",
    "evaluate": "api",
    "verify": "api",
    "run": "api",
    **dict.fromkeys(["Fit", "Model", "fit", "identify"], "modelling"),
    **dict.fromkeys(["Health", "monitor"], "monitoring"),
    **dict.fromkeys(["SensorChoice", "sensors"], "sensor_choice"),
    "Result": "result",
    "Simulation": "simulation",
}


def __getattr__(name: str) -> Any:
    """Hydra and MLflow load only for those who design a policy, not for those who run one."""
    if name in _LAZY:
        return getattr(importlib.import_module(f".app.{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module 'dcvframe' has no attribute '{name}'")
