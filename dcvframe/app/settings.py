"""A run's settings, checked and turned into components before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from ..errors import DCVError
from ..offline.dataset import DatasetBuilder
from ..offline.model import DCVModel
from ..offline.ocp import OCPSolver
from ..parallel import Workers
from ..problem.plant import Plant
from ..problem.scenarios import Sampling
from ..registry import Kind, Registry
from ..runtime.online import OnlineSolver
from ..runtime.window import Window
from ..validation import construct
from .config import no_case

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
    name: Annotated[str, Field(min_length=1)]
    seed: NonNegativeInt
    workers: Annotated[int, Field(ge=-1)]
    sensors: _Section
    window: _Section
    evaluation: _Section
    tracking: _Section
    ocp_solver: _Section
    dataset: _Section
    model: _Section
    online_solver: _Section
    baseline: _Section | None = None
    plant: _Section | None = None

    def __post_init__(self) -> None:
        if self.workers == 0:
            raise DCVError("workers=0 is not valid: it should be at least 1, or -1 for all cores.")


@dataclass(frozen=True)
class _Sensors:
    use: list[str] | None
    noise: dict[str, NonNegativeFloat] | None


@dataclass(frozen=True)
class _Window:
    length: PositiveInt
    delay: NonNegativeInt
    forecast: NonNegativeInt


@dataclass(frozen=True)
class EvaluationSettings:
    scenarios: PositiveInt
    sampling: Sampling
    starts: PositiveInt


@dataclass(frozen=True)
class TrackingSettings:
    enabled: bool
    uri: str | None


@dataclass(frozen=True)
class Setup:
    """Everything that one run needs. `config` is the plain data that it was built from."""

    config: Mapping[str, Any]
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
    sensed = (plant or component("plant")).with_sensors(sensors.use, sensors.noise or {})
    window = Window.of(sensed, memory.length, memory.delay)
    model = component("model")
    model.check(window)
    baseline = component("model", "baseline") if root.baseline else None
    return Setup(
        config=config,
        name=root.name,
        seed=root.seed,
        workers=Workers(root.workers),
        plant=sensed,
        window=window,
        forecast_steps=memory.forecast,
        ocp_solver=component("ocp_solver"),
        dataset=component("dataset"),
        model=model,
        baseline=None if baseline == model else baseline,
        online_solver=component("online_solver"),
        evaluation=construct(EvaluationSettings, root.evaluation, "evaluation"),
        tracking=construct(TrackingSettings, root.tracking, "tracking"),
    )
