"""What became of the scenarios that were tried."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..base.errors import DCVError
from ..plant.plant import Plant
from ..plant.scenarios import Scenario
from ..plant.simulation import simulate
from ..plant.trajectory import violations
from .multistart import Optima

_OFTEN = 0.1


@dataclass(frozen=True)
class SolveCounts:
    """How many scenarios were solved (`multimodal` of them with several modes), and not.

    In `improved` of them, the global search beat the first solution.
    """

    solved: int = 0
    multimodal: int = 0
    infeasible: int = 0
    failed: int = 0
    improved: int = 0

    @property
    def many_modes(self) -> bool:
        """Whether a few starts often miss the global optimum, as where the law has many jumps."""
        return self.improved >= max(2, _OFTEN * self.solved)

    @staticmethod
    def of(
        plant: Plant, scenarios: Sequence[Scenario], outcomes: Sequence[Optima]
    ) -> "SolveCounts":
        """Count the outcomes, and raise if none is a solution."""
        counts = counted(outcomes)
        infeasible, failed = counts.infeasible, counts.failed
        if not counts.solved:
            reason, _ = Counter(outcome.message for outcome in outcomes).most_common(1)[0]
            fix = (
                f"{_obstacles(plant, scenarios[0])}Loosen the constraints, narrow the initial "
                "states, widen the inputs' bounds or lengthen the horizon."
                if infeasible >= failed
                else "The usual causes are stiff equations (shorten dt), jumps such as sign or "
                "if_else (smooth them), and states outside the equations' range (bound "
                "them). Otherwise raise ocp_solver.max_iterations."
            )
            raise DCVError(
                f"Plant '{plant.name}': none of the {len(outcomes)} scenarios tried was solved "
                f"({infeasible} infeasible, {failed} failed; mostly: {reason}). {fix}"
            )
        return counts

    def __str__(self) -> str:
        return f"{self.solved} solved scenarios, {self.infeasible} infeasible, {self.failed} failed"

    def __add__(self, other: "SolveCounts") -> "SolveCounts":
        return SolveCounts(*(count + getattr(other, name) for name, count in vars(self).items()))


def counted(outcomes: Sequence[Optima]) -> SolveCounts:
    statuses = Counter(outcome.status.value for outcome in outcomes)
    multimodal = sum(outcome.multimodal for outcome in outcomes)
    improved = sum(outcome.improved for outcome in outcomes)
    return SolveCounts(**statuses, multimodal=multimodal, improved=improved)


def _obstacles(plant: Plant, scenario: Scenario) -> str:
    """Name the conditions that are missed most often under constant inputs."""
    missed: Counter[str] = Counter()
    for u in (*plant.input_bounds, plant.input_bounds.mean(axis=0)):
        run, finished = simulate(plant, scenario, lambda step, x, u=u: u)  # type: ignore[misc]
        violation = violations(plant, scenario, run) if run.steps else {}
        missed.update(name for name, amount in violation.items() if amount > 0)
        missed["stop"] += plant.horizon.kind == "free" and not finished
    most = max(missed.values())
    names = [f"'{name}'" for name, count in missed.items() if count == most > 0]
    return f"Constant inputs mostly fail on {', '.join(names)}. " if names else ""
