"""A run's settings, checked and turned into components before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat

from ..base import limits
from ..base.errors import DCVError
from ..base.registry import Kind, Registry
from ..base.validation import construct
from ..data.dataset_builder import DatasetBuilder
from ..evaluation.mpc import NominalMPC
from ..evaluation.settings import EvaluationSettings
from ..execution.cache import cache_root
from ..execution.workers import Workers
from ..learning.dcv_model import DCVModel
from ..learning.filter_design import SafetySettings
from ..learning.refinement import RefinementSettings
from ..plant.diagnosis import diagnose
from ..plant.plant import Plant
from ..plant.variants import with_ranges, with_sensors
from ..policy.online_solver import OnlineSolver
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
_Section = dict[str, Any]


@dataclass(frozen=True)
class _Root:
    name: Annotated[str, Field(min_length=1, max_length=250)]
    seed: NonNegativeInt
    workers: Annotated[int, Field(ge=-1, le=1024)]
    cache: bool
    report: bool
    timeout: PositiveFloat
    ranges: dict[str, FiniteFloat | tuple[FiniteFloat, FiniteFloat]] | None
    dask: _Section
    sensors: _Section
    window: _Section
    refinement: _Section
    evaluation: _Section
    tracking: _Section
    ocp_solver: _Section
    dataset: _Section
    model: _Section
    online_solver: _Section
    safety: _Section | None = None
    fallback: _Section | None = None
    baseline: _Section | None = None
    plant: _Section | None = None

    def __post_init__(self) -> None:
        if self.workers == 0:
            raise DCVError("workers=0 is not valid: it should be at least 1, or -1 for all cores.")


@dataclass(frozen=True)
class _Dask:
    scheduler: str | None


@dataclass(frozen=True)
class _Sensors:
    use: list[str] | None
    noise: dict[str, Annotated[FiniteFloat, Field(ge=0)]] | None


@dataclass(frozen=True)
class _Window:
    length: Annotated[int, Field(gt=0, le=limits.WINDOW)]
    delay: Annotated[int, Field(ge=0, le=limits.WINDOW)]
    forecast: Annotated[int, Field(ge=0, le=limits.FORECAST)]


@dataclass(frozen=True)
class Setup:
    """Everything that one run needs. `config` is the plain data that it was built from."""

    config: Mapping[str, Any]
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
    safety: SafetySettings | None
    refinement: RefinementSettings
    evaluation: EvaluationSettings
    tracking: TrackingSettings


def build_setup(config: Mapping[str, Any], plant: Plant | None = None) -> Setup:
    """Check a resolved config and build its components; `plant` replaces the config's own."""
    root, registry = construct(_Root, config, ""), Registry.discover()
    if plant is None and root.plant is None:
        raise no_case()

    def component(kind: Kind, section: str | None = None) -> Any:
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

    sensors = construct(_Sensors, root.sensors, "sensors")
    memory = construct(_Window, root.window, "window")
    ranged = with_ranges(plant or component("plant"), root.ranges or {})
    sensed = with_sensors(ranged, sensors.use, sensors.noise or {})
    solver = component("ocp_solver")
    model = component("model")
    baseline = component("model", "baseline") if root.baseline else None
    scheduler = construct(_Dask, root.dask, "dask").scheduler
    cache = cache_root() / "results" if root.cache else None
    setup = Setup(
        config=config if plant is None else {**config, "plant": None},
        registry=registry,
        name=root.name,
        seed=root.seed,
        workers=Workers(root.workers, scheduler, cache, root.timeout),
        plant=sensed,
        window=Window.of(sensed, memory.length, memory.delay),
        forecast_steps=memory.forecast,
        ocp_solver=WithFallback(solver, component("ocp_solver", "fallback"))
        if root.fallback
        else solver,
        dataset=component("dataset"),
        model=model,
        baseline=None if baseline == model else baseline,
        online_solver=component("online_solver"),
        safety=construct(SafetySettings, root.safety, "safety") if root.safety else None,
        refinement=construct(RefinementSettings, root.refinement, "refinement"),
        evaluation=construct(EvaluationSettings, root.evaluation, "evaluation"),
        tracking=construct(TrackingSettings, root.tracking, "tracking"),
    )
    _check_together(setup)
    return setup


def _check_together(setup: Setup) -> None:
    plant = setup.plant
    if plant.modelled:
        diagnose(plant)
    elif setup.forecast_steps:
        raise DCVError("A forecast needs the plant's equations; set window.forecast=0.")
    setup.dataset.check(plant)
    for model in filter(None, (setup.model, setup.baseline)):
        model.check(plant, setup.window)
    if setup.safety:
        setup.safety.scaled_rates(plant)
    if setup.evaluation.mpc:
        NominalMPC(plant, setup.ocp_solver, setup.window, setup.evaluation.starts)
    steps = plant.horizon.steps * max(setup.evaluation.scenarios, setup.refinement.scenarios)
    limits.check("Scenarios times steps", steps, limits.SCENARIO_STEPS, "test on fewer scenarios")
