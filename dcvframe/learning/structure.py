"""The problem that a DCV is trained on, the estimator before it and the safety filter after it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.dataset_builder import TAIL
from ..data.recording import Recording, Samples
from ..estimation.estimator_choice import EstimatorSettings, why_no_observer
from ..estimation.observer import Observer
from ..estimation.observer_design import design_observer
from ..estimation.probes import Probes
from ..execution.decisions import decided
from ..execution.workers import Workers
from ..plant.plant import Plant
from ..plant.scenarios import draw_scenarios
from ..plant.variants import with_back_off, with_known_state, with_wide_ramps
from ..policy.dependent import Dependent
from ..policy.fallback import Fallback
from ..policy.make_up import MakeUp
from ..policy.switching import Switching
from ..safety.back_off import typical_back_off
from ..safety.constraint_rows import ConstraintRows
from ..safety.filter_design import SafetySettings, design_guard, guarded_rows, scaled_rates
from ..safety.guard import Guard
from ..safety.safety_filter import SafetyFilter
from ..signals.estimator import hidden_state, is_fully_measured
from ..signals.ports import Ports
from ..signals.window import Window
from ..solving.accuracy import solve_from
from ..solving.global_search import best_of
from ..solving.horizon import with_steps
from ..solving.ocp_solver import OCPSolver
from ..solving.warm_starts import solve_scenarios
from ..tape.equations import is_storable
from .fallback_design import design_fallback

_PILOT = 8
_KEPT = (1, 1 / 4)  # shares of the back-off, of which the first that half can keep is taken


@dataclass(frozen=True, eq=False)
class Surroundings:
    """All of a policy but its DCV. `unguarded` says why any constraints have no filter."""

    ports: Ports
    observer: Observer | None = None
    safety: SafetyFilter | None = None
    unguarded: str = ""
    switching: Switching | None = None
    back_off: Mapping[int, float] = field(default_factory=dict)
    fallback: Fallback | None = None
    dependent: Dependent | None = None
    make_up: tuple[MakeUp, ...] = ()


@dataclass(frozen=True, eq=False)
class ControlStructure:
    """A plant with the `window` of its sensors, and the settings of what surrounds its DCV.

    Attributes:
        estimator: None if the DCV reads the sensors.
        back_off: What the filter will keep from each limit, as `with_back_off` takes it.
        steps: Of the `known` plant's horizon, if an infinite one has been lengthened.
        risk: With one, the law keeps its own margins from the estimate's errors. The filter then
            keeps none, since it would undo what the law has learned.
    """

    plant: Plant
    window: Window
    estimator: EstimatorSettings | None = None
    safety: SafetySettings | None = None
    back_off: Mapping[int, float] = field(default_factory=dict)
    steps: int | None = None
    risk: float | None = None

    @property
    def is_estimated(self) -> bool:
        """Whether the DCV takes an estimate for a truth that the sensors do not give."""
        return bool(self.estimator) and not is_fully_measured(self.plant, self.window)

    @property
    def is_hedged(self) -> bool:
        """Whether the real loop differs from that of the `known` plant, which has its previews."""
        return self.is_estimated and not is_fully_measured(self.plant, self.window, as_learned=True)

    @property
    def known(self) -> Plant:
        """The plant whose optima the DCV learns."""
        plant = with_wide_ramps(with_steps(self.plant, self.steps or self.plant.horizon.steps))
        if not self.is_estimated:
            return with_known_state(plant) if plant.kept else plant
        return with_back_off(with_known_state(plant), self.back_off)

    @property
    def known_window(self) -> Window:
        """The DCV's. An estimate is never late."""
        return Window.of(self.known, self.window.length) if self.estimator else self.window

    def backed_off(self, solver: OCPSolver, seed: int, workers: Workers) -> "ControlStructure":
        """With the back-off that the filter shows along a few optima, or what they can keep."""
        if not (self.is_estimated and self._is_guarded):
            return self
        known, window = self.known, self.known_window
        drawn = draw_scenarios(known, _PILOT, "sobol", seed, "back-off")
        found = solve_scenarios(known, solver, drawn, workers, starts=1, pilot=_PILOT)
        solved = best_of(drawn, found)
        recordings = [Recording.of(known, *each, (0, 0), tail=TAIL) for each in solved]
        probes = Probes.of(known, window, Samples.of(recordings, window))
        observer, guard = replace(self, risk=None)._parts(probes)
        if guard is None:
            return self
        rows = guarded_rows(known, window, probes)
        amounts = rows.sizes * typical_back_off(self.plant, observer, guard, solved, seed)
        for share in _KEPT:
            own = dict(zip(rows.places.tolist(), share * amounts, strict=True))
            tighter = replace(self, back_off=own)
            lost = (e for e in solved if not solve_from(tighter.known, solver, *e).trajectory)
            if next(itertools.islice(lost, len(solved) // 2, None), None) is None:
                return tighter
        return self

    def around(self, samples: Samples) -> Surroundings:
        """Designed on optimal samples of the `known` plant."""
        ports, observer, guard, reason = Ports.of(self.plant), None, None, self._why_unguarded
        known, window, fallback = self.known, self.known_window, None
        if (
            self.estimator
            or self._is_guarded
            or (known.modelled and known.horizon.kind == "infinite")
        ):
            probes = Probes.of(known, window, samples)
            fallback = design_fallback(known, window, probes)
        if self.estimator or self._is_guarded:
            observer, guard = self._parts(probes)
        if self._is_guarded and not guard and self._rows(probes).names:
            reason = "the plant cannot be predicted accurately; shorten the sampling time"
        falls, rates = scaled_rates(self.plant, self.safety)
        used = observer if self.estimator or guard else None
        needed = guard or (np.minimum(falls, rates) < 2).any()
        safety = SafetyFilter(ports, window, rates, guard, falls) if needed else None
        switching, dependent = Switching.of(self.plant), Dependent.of(self.plant)
        return Surroundings(
            ports, used, safety, reason, switching, self.back_off, fallback, dependent
        )

    @property
    def _is_guarded(self) -> bool:
        return self._wants_a_guard and not self._why_unguarded

    @property
    def _wants_a_guard(self) -> bool:
        plant = self.plant
        return bool(self.safety) and (plant.constrained or not all(plant.terminal_is_equality))

    @property
    def _why_unguarded(self) -> str:
        plant = self.plant
        if not self._wants_a_guard:
            return ""
        if not is_storable(plant.path, plant.terminal, plant.stop):
            return "the constraints call a function that cannot be stored"
        hidden = "" if self.estimator else hidden_state(plant, self.window)
        return why_no_observer(plant, self.window) or (hidden and f"{hidden}; set estimator=ekf")

    def _rows(self, probes: Probes) -> ConstraintRows:
        """The guard has the true limits, and its own back-off."""
        return guarded_rows(replace(self, back_off={}).known, self.known_window, probes)

    def _parts(self, probes: Probes) -> tuple[Observer, Guard | None]:
        rows = self._rows(probes) if self._is_guarded else None
        observer = design_observer(
            self.plant,
            self.window.delay,
            probes,
            self.known if self.estimator else None,
            offsets=bool(self.estimator and self.estimator.offset_free),
            bounded=bool(rows and rows.names) and not (self.risk and self.is_estimated),
        )
        if not (self.safety and rows and rows.names):
            return observer, None
        guard = design_guard(self.safety, self.plant, rows, probes, observer)
        if guard and self.risk and self.is_estimated:
            guard = replace(guard, sigmas=0.0)
            decided(
                "filter's back-off",
                "none",
                "at a risk the law keeps the margins, whatever safety.sigmas is",
            )
        if guard and self.back_off:
            typical = np.array([self.back_off.get(each, 0) for each in rows.places]) / rows.sizes
            guard = replace(guard, typical=typical)
        return observer, guard
