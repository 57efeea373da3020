"""The plants of the scoreboard, and what each must achieve.

To add one, add a line here and run `python -m scoreboard optima NAME`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[1]
TOLERANCE = 1e-6  # a violation up to this, in its own unit, is none


@dataclass(frozen=True)
class Row:
    """One plant with one seed. Every run must finish and keep every hard constraint.

    Attributes:
        source: A case, or a plant's file from the project's root. By default it is the file
            `scoreboard/plants/NAME.py` if there is one, and otherwise the case NAME.
        settings: Overrides that define the problem. None of them tunes the design.
        gap: The largest gap in percent. On a static map it limits the input's error.
        worst: The largest gap of a single scenario, in percent.
        cost: The largest mean cost.
        above_mpc: By how many points the gap may exceed that of MPC with the same estimator.
        times_mpc: The largest mean cost, as a multiple of that MPC's.
        mpc_scenarios: Where MPC is slow, the comparison takes only this many scenarios.
        all_solved: Whether a failed solve in the design misses the target.
        pool: How many more scenarios are solved as guesses, where there are many local optima.
        grid: The ranges of two states, for a check of the optima by dynamic programming.
        angle: Whether the first of those states wraps round.
        exact: Gives a scenario's optimal cost, where a formula is known.
        runs: How many are made without a solve, to count those that break a limit.
        minutes: The core-minutes after which the design is stopped.
    """

    name: str
    seed: int
    source: str = ""
    settings: tuple[str, ...] = ()
    gap: float | None = None
    worst: float | None = None
    cost: float | None = None
    above_mpc: float | None = None
    times_mpc: float | None = None
    mpc_scenarios: int | None = None
    all_solved: bool = False
    pool: int = 0
    grid: tuple[tuple[float, float], ...] = ()
    angle: bool = False
    exact: Callable | None = field(default=None, repr=False)
    runs: int = 10_000
    minutes: float = 30

    @property
    def case(self) -> str:
        """What `dcvframe.run` takes: a case's name or a file's path."""
        file = ROOT / (self.source or f"scoreboard/plants/{self.name}.py")
        return str(file) if file.is_file() else self.source or self.name

    @property
    def overrides(self) -> list[str]:
        return [f"seed={self.seed}", "workers=1", "tracking.enabled=false", *self.settings]

    @property
    def needs_mpc(self) -> bool:
        return self.above_mpc is not None or self.times_mpc is not None


def _tank(kind: str, *more: str) -> Row:
    settings = f"+plant.settings.kind={kind}", *more
    return Row(f"tank_{kind}", 4101, "scoreboard/plants/tanks.py", settings, gap=1, all_solved=True)


_ONE_SENSOR = "sensors.use=[x2]", "sensors.noise={x2:0.002}"
_ROWS = [
    # The paper's cases.
    Row("toy_multivalued", 0, gap=0.5, exact=lambda scenario: 0),
    Row("toy_discontinuous", 0, gap=0.5, exact=lambda scenario: 0),
    Row("batch_reactor", 0, gap=0.1, cost=20.17, exact=lambda each: 0.954404 / each.d[0, 0]),
    Row("cstr", 0, gap=0.01),
    Row("luus", 0, gap=0.01),
    Row("luus_two_modes", 0, gap=0.1, worst=1),
    # Constraints with a measured state.
    Row("obstacle", 0, gap=0.5),
    Row("grade_transition", 0, gap=1),
    Row("van_der_pol", 4101, gap=1),
    Row("quadcopter", 4102, gap=1),
    Row("motor", 4101, gap=1, all_solved=True),
    Row("lander", 4101, gap=1, all_solved=True),
    Row("race_car", 4101, gap=1, all_solved=True),
    # The examples.
    Row("satellite", 0, "examples/satellite.py", gap=1),
    Row("williams_otto", 0, "examples/williams_otto.py", gap=1),
    Row("polymerisation", 0, "examples/polymerisation.py", gap=1),
    # Laws that jump. Two or three of 64 scenarios would decide the pendulum's gap.
    Row(
        "pendulum",
        4101,
        settings=("evaluation.scenarios=256",),
        gap=1,
        pool=384,
        grid=((0, 2 * math.pi), (-10, 10)),
        angle=True,
    ),
    Row("reaction_wheel", 4101, gap=1, pool=384),
    Row("gyres", 4101, gap=1, pool=192, grid=((-0.7, 2.7), (-0.7, 2.7))),
    Row("buckled_beam", 4101, gap=1, pool=128, grid=((-1.8, 1), (-1.2, 1.2))),
    Row("attitude", 4101, gap=1, all_solved=True, pool=128),
    # Few sensors.
    Row("load_step", 4101, gap=1),
    Row("cstr_one_sensor", 4101, "cstr", _ONE_SENSOR, above_mpc=0.5),
    Row("elastic_drive", 4101, above_mpc=0.5),
    Row("unknown_kinetics", 4101, above_mpc=0.5),
    Row("alternating", 4101, above_mpc=1),
    Row("soft_reactor", 4101, above_mpc=1, mpc_scenarios=8, all_solved=True),
    Row("evaporator", 4101, above_mpc=1, mpc_scenarios=8, all_solved=True),
    Row("emulsion", 4103, above_mpc=2, mpc_scenarios=4, runs=512, minutes=45),
    # Moves, previews and on/off inputs.
    Row("neutralisation", 4101, gap=1),
    Row("heat_pump", 4101, times_mpc=1.02),
    Row("fishing", 4101, gap=1.5),
    Row("fishing_dwell", 4101, "fishing", ("plant.dwell=3",)),
    _tank("matrices"),
    _tank("rate", "safety.rates={q:0.1}"),
    _tank("profile"),
    _tank("kink"),
    _tank("root"),
    _tank("table"),
    # Large and stiff plants.
    Row("column", 4101, gap=0.5, all_solved=True),
    Row("fed_batch", 4101, gap=0.5, all_solved=True),
    Row("cascade", 4101, gap=0.5, all_solved=True),
    Row("coupling", 4101, gap=0.5, all_solved=True),
    Row("chain", 4101, gap=1),
    Row("penicillin", 4101, gap=1, runs=2000, minutes=10),
]
ROWS = {row.name: row for row in _ROWS}
