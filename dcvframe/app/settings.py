"""A run's settings, checked and turned into components before any work starts."""

import functools
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, PositiveInt

from ..base import limits
from ..base.errors import DCVError
from ..base.registry import Kind, Registry
from ..base.validation import construct
from ..data.dataset_builder import DatasetBuilder
from ..estimation.estimator_choice import EstimatorSettings
from ..evaluation.settings import EvaluationSettings
from ..execution.cache import cache_root
from ..execution.pruning import cache_limit
from ..execution.workers import Workers
from ..learning.dcv_model import DCVModel
from ..learning.standing import RefinementSettings
from ..learning.structure import ControlStructure
from ..plant.checks import check_previews
from ..plant.diagnosis import diagnose
from ..plant.model_errors import ModelErrors
from ..plant.plant import Plant
from ..plant.variants import with_ranges, with_rates, with_sensors
from ..policy.online_solver import OnlineSolver
from ..safety.filter_design import SafetySettings, scaled_rates
from ..signals.estimator import hidden_state
from ..signals.window import Window
from ..solving.ocp_solver import OCPSolver, WithFallback
from .config import no_case
from .tracking import TrackingSettings

_INTERFACES: dict[Kind, type] = {
    "plant": Plant,
    "ocp_solver": OCPSolver,
    "dataset": DatasetBuilder,
    "model": DCVModel,
    "online_solver": OnlineSolver,
}
_Config = Mapping[str, Any]
_Section = dict[str, Any]
_Range = FiniteFloat | tuple[FiniteFloat, FiniteFloat]
_Deviation = Annotated[FiniteFloat, Field(ge=0)]


@dataclass(frozen=True)
class DaskSettings:
    """A cluster to solve and simulate on."""

    scheduler: Annotated[str | None, "Its address, as in `tcp://host:8786`"]


@dataclass(frozen=True)
class SensorSettings:
    """Changes to the plant's measurements."""

    use: Annotated[list[str] | None, "The measurements to keep, as in `[x2]`; null keeps all"]
    noise: Annotated[dict[str, _Deviation] | None, "Standard deviations, as in `{x2:0.002}`"]


@dataclass(frozen=True)
class WindowSettings:
    """What the policy remembers and predicts."""

    length: Annotated[PositiveInt, Field(le=limits.WINDOW), "M, the number of measurements"]
    delay: Annotated[NonNegativeInt, Field(le=limits.WINDOW), "A measurement's age, in steps"]
    forecast: Annotated[NonNegativeInt, Field(le=limits.FORECAST), "H, the steps of the forecast"]


@dataclass(frozen=True)
class RunSettings:
    """The whole config. A component's section is checked by that component."""

    name: Annotated[str, Field(min_length=1, max_length=250), "Of the folder and the experiment"]
    seed: Annotated[NonNegativeInt, "Of all randomness"]
    workers: Annotated[int, Field(ge=-1, le=1024), "Processes; -1 takes one for each core"]
    cache: Annotated[bool, "Keep solves and checkpoints, so that a run resumes"]
    report: Annotated[bool, "Write `report.html` and its figures"]
    timeout: Annotated[PositiveFloat, "Seconds after which one scenario's solve counts as hanging"]
    ranges: Annotated[dict[str, _Range] | None, "Of starts and disturbances, as in `{k:[3,6]}`"]
    dask: DaskSettings
    sensors: SensorSettings
    window: WindowSettings
    refinement: RefinementSettings
    evaluation: EvaluationSettings
    tracking: TrackingSettings
    ocp_solver: _Section
    dataset: _Section
    model: _Section
    online_solver: _Section
    budget: Annotated[PositiveFloat | None, "Minutes that the run plans to take at most"] = None
    risk: Annotated[
        Annotated[float, Field(ge=1e-5, le=0.2)] | None,
        "The share of runs that may break a constraint; null guards against the worst case",
    ] = None
    robust: Annotated[bool, "Also design for a standard set of errors of the model"] = False
    estimator: EstimatorSettings = EstimatorSettings()  # noqa: RUF009 (it is frozen)
    safety: _Section | None = None
    fallback: _Section | None = None
    baseline: _Section | None = None
    plant: _Section | None = None

    def __post_init__(self) -> None:
        if self.workers == 0:
            raise DCVError("workers=0 is not valid: it should be at least 1, or -1 for all cores.")


@dataclass(frozen=True)
class Setup:
    """Everything that one run needs. `config` is the plain data that it was built from."""

    config: _Config
    registry: Registry
    name: str
    seed: int
    workers: Workers
    plant: Plant
    window: Window
    forecast_steps: int
    ocp_solver: OCPSolver
    dataset: DatasetBuilder
    model: DCVModel
    baseline: DCVModel | None
    online_solver: OnlineSolver
    estimator: EstimatorSettings
    safety: SafetySettings | None
    refinement: RefinementSettings
    evaluation: EvaluationSettings
    tracking: TrackingSettings
    budget: float | None
    risk: float | None = None
    robust: bool = False

    @property
    def errors(self) -> ModelErrors | None:
        """All that the design is for."""
        return ModelErrors.of(self.plant, standard=self.robust) if self.plant.modelled else None

    @property
    def structure(self) -> ControlStructure:
        wanted = self.estimator.is_wanted(
            self.plant, self.window, self.forecast_steps, self.dataset
        )
        estimator = self.estimator if wanted else None
        return ControlStructure(self.plant, self.window, estimator, self.safety, risk=self.risk)


def build_plant(config: _Config) -> Plant:
    """The plant that a resolved config names, as it is declared."""
    if config.get("plant") is None:
        raise no_case()
    plant: Plant = _component(Registry.discover(), config, "plant")
    return plant


def _component(registry: Registry, config: _Config, kind: Kind, section: str | None = None) -> Any:
    section = section or kind
    settings = dict(config.get(section) or {})
    name = str(settings.pop("name", ""))
    built = construct(registry.load(kind, name), settings, section)
    if not isinstance(built, _INTERFACES[kind]):
        raise DCVError(
            f"The {kind} '{name}' gave a {type(built).__name__}; it must give a "
            f"dcvframe.{_INTERFACES[kind].__name__}."
        )
    return built


def build_setup(config: _Config, plant: Plant | None = None, *, designs: bool = True) -> Setup:
    """Check a resolved config and build its components, with its own plant if none is given."""
    root, registry = construct(RunSettings, config, ""), Registry.discover()
    plant, component = plant or build_plant(config), functools.partial(_component, registry, config)
    builder = component("dataset")
    safety = construct(SafetySettings, root.safety, "safety") if root.safety else None
    limited = _with_safety_rates(plant, safety, root.estimator, builder)
    ranged = with_ranges(limited, root.ranges or {})
    sensed = with_sensors(ranged, root.sensors.use, root.sensors.noise or {})
    check_previews(sensed.disturbances, sensed.measurements)
    solver = component("ocp_solver")
    if root.fallback:
        solver = WithFallback(solver, component("ocp_solver", "fallback"))
    model = component("model")
    baseline = component("model", "baseline") if root.baseline else None
    cache = cache_root() / "results" if root.cache else None
    setup = Setup(
        config=config,
        registry=registry,
        name=root.name,
        seed=root.seed,
        workers=Workers(root.workers, root.dask.scheduler, cache, root.timeout),
        plant=sensed,
        window=Window.of(sensed, root.window.length, root.window.delay),
        forecast_steps=root.window.forecast,
        ocp_solver=solver,
        dataset=builder,
        model=model,
        baseline=None if baseline == model else baseline,
        online_solver=component("online_solver"),
        estimator=root.estimator,
        safety=safety,
        refinement=root.refinement,
        evaluation=root.evaluation,
        tracking=root.tracking,
        budget=root.budget,
        risk=root.risk,
        robust=root.robust,
    )
    cache_limit()  # so that a bad one stops the run now
    if designs or sensed.modelled:
        _check_together(setup)
    return setup


def _with_safety_rates(
    plant: Plant, safety: SafetySettings | None, estimator: EstimatorSettings, data: DatasetBuilder
) -> Plant:
    """They are the inputs' own, unless a policy cannot know its last input. Then it is clipped."""
    scaled_rates(plant, safety)  # raises for an unknown name
    if not (safety and safety.rates and plant.modelled):
        return plant
    limited = with_rates(plant, safety.rates)
    if reason := estimator.obstacle(limited, Window.of(limited), data):
        message = "safety.rates only clips the inputs, which can cost much, because %s."
        logging.getLogger("dcvframe").warning(message, reason)
    return plant if reason else limited


def _check_together(setup: Setup) -> None:
    plant = setup.plant
    if plant.modelled:
        setup.estimator.check_size(plant, setup.window)
        diagnose(plant)
    elif setup.forecast_steps:
        raise DCVError("A forecast needs the plant's equations; set window.forecast=0.")
    if setup.robust and not (
        plant.modelled and plant.horizon.steps > 1 and setup.refinement.tuning
    ):
        raise DCVError(
            "robust=true descends the closed loop, so it needs a plant with equations and several "
            "steps, and refinement.tuning=true."
        )
    structure = setup.structure
    setup.dataset.check(structure.known)
    for model in filter(None, (setup.model, setup.baseline)):
        model.check(structure.known, structure.known_window)
    setup.ocp_solver.check(plant)
    if setup.window.previews and setup.window.delay:
        raise DCVError(
            "A preview cannot be late. In place of window.delay, give each sensor its own."
        )
    if setup.evaluation.mpc and (reason := hidden_state(structure.known, structure.known_window)):
        fix = "Set estimator=ekf, or evaluation.mpc=false."
        raise DCVError(f"MPC needs the whole state, but {reason}. {fix}")
    steps = plant.horizon.steps * max(setup.evaluation.scenarios, setup.refinement.scenarios or 0)
    limits.check("Scenarios times steps", steps, limits.SCENARIO_STEPS, "test on fewer scenarios")
