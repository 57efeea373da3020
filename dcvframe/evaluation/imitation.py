"""Without a plant model: how well a policy gives the inputs of runs that it was not shown."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import DCVError
from ..data.dataset import Dataset
from ..data.recording import Recording
from ..plant.scenarios import random_stream
from ..policy.policy import Policy

_PARTS = 10
_HELD_OUT = 0.1, 0.2  # for validation, and for the test


@dataclass(frozen=True, eq=False)
class Imitation:
    """The recorded inputs and the policy's, in plant units, shape (n, n_u)."""

    recorded: Array
    given: Array
    policy: Policy

    @staticmethod
    def of(policy: Policy, dataset: Dataset) -> "Imitation":
        """Replay each run: the policy sees the recorded past, not the effect of its own inputs."""
        given = []
        for run in dataset.recordings:
            policy.reset()
            for step in range(len(run.u)):
                applied = run.u[step - 1] if step else None
                u = policy.step(run.y[policy.window.arriving(step)], applied).u
                given += [u] * (step >= run.optimal_from)
        policy.reset()
        return Imitation(dataset.samples.u, np.array(given), policy)

    def metrics(self) -> dict[str, object]:
        ports, errors = self.policy.ports, np.abs(self.given - self.recorded)
        span, used = 2 * ports.radius, np.ptp(self.recorded, axis=0)
        used = np.where(used > 0, used, span)
        return {
            "input_error_percent": 100 * float((errors / span).mean()),
            "used_range_error_percent": 100 * float((errors / used).mean()),
            "inputs": {
                signal.name: {"mean_error": float(each.mean()), "worst_error": float(each.max())}
                for signal, each in zip(ports.inputs, errors.T, strict=True)
            },
        }


def imitation_metrics(tests: Mapping[str, Imitation], validation: Imitation) -> dict[str, object]:
    """This part of `metrics.json`, from each role's test and the policy's validation."""
    return {
        **{role: each.metrics() for role, each in tests.items()},
        "test": {"samples": len(tests["policy"].given), "closed_loop": False},
        "validation": {"score": validation.metrics()["input_error_percent"]},
    }


def split(dataset: Dataset, seed: int) -> list[Dataset]:
    """For training, validation and the test. Whole runs are held out or, if few, long stretches."""
    runs: Sequence[Recording] = dataset.recordings
    if len({each.scenario for each in runs}) < _PARTS:
        stretches = [part for each in runs for part in _stretches(each)]
        runs = [dataclasses.replace(each, scenario=i) for i, each in enumerate(stretches)]
    numbers = random_stream(seed, "split").permutation(np.unique([each.scenario for each in runs]))
    if len(numbers) < _PARTS:
        raise DCVError(f"The data has under {_PARTS} rows, too few to hold any out. Give more.")
    ends = np.cumsum(np.multiply(_HELD_OUT, len(numbers))).round().astype(int)
    validation, test, training = (set(part) for part in np.split(numbers, ends))
    return [
        dataclasses.replace(dataset, recordings=tuple(r for r in runs if r.scenario in part))
        for part in (training, validation, test)
    ]


def _stretches(run: Recording) -> list[Recording]:
    """Each keeps the steps before it, to fill its windows."""
    parts = np.array_split(np.arange(run.optimal_from, len(run.u)), _PARTS)
    ends = [(int(part[0]), int(part[-1]) + 1) for part in parts if len(part)]
    return [Recording(run.y[:b], run.u[:b], run.cost_to_go[:b], 0, run.mode, a) for a, b in ends]
