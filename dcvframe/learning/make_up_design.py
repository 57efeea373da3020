"""Learning what the other inputs should do while one with `manual=True` is held."""

from dataclasses import replace

import numpy as np

from ..base.errors import DCVError
from ..data.dataset_builder import DatasetBuilder, DatasetTask
from ..data.recording import Samples
from ..execution.decisions import decided
from ..loop.runs import run_all
from ..plant.variants import with_held_input
from ..policy.make_up import MakeUp
from ..policy.policy import Policy
from ..signals.estimator import hidden_state
from ..signals.window import Window
from ..solving.ocp_solver import OCPSolver
from .candidates import Candidate
from .descent import Descent, Stage
from .structure import Surroundings
from .trainer import Trainer

_RARE, _WIDER = 0.02, 0.1  # shares: of the samples left out at each end; of the input's range added
_ITERATIONS, _LOSS = 400, 0.02  # of the descent; the share of the cost that it is expected to gain


def design_make_up(
    trainer: Trainer, builder: DatasetBuilder, task: DatasetTask, samples: Samples, *, tuning: bool
) -> tuple[MakeUp, ...]:
    """Each is fitted to the optima with that input held, about where the `samples` have it."""
    plant, window, found = task.plant, task.window, []
    manual = [place for place, each in enumerate(plant.inputs) if each.manual]
    for place in manual * (len(plant.inputs) > 1):
        name, (low, high) = plant.inputs[place].name, plant.inputs[place].bounds
        if (
            not builder.simulates
            or window.length > 1
            or window.delay
            or hidden_state(plant, window)
        ):
            raise DCVError(
                f"'{name}' has manual=True, which needs solved scenarios and the present state. "
                "Use dataset=trajectories with a window of 1 and estimator=ekf, or remove `manual`."
            )
        settled = samples.step >= np.median(samples.step) * (plant.horizon.kind == "infinite")
        usual = np.quantile(samples.u[settled, place], [_RARE, 1 - _RARE])
        ends = (usual + _WIDER * (high - low) * np.array([-1, 1])).clip(low, high).tolist()
        held = with_held_input(plant, place, (ends[0], ends[1]))
        dataset = builder.build(replace(task, plant=held, window=Window.of(held)))
        bare = Surroundings(dataset.ports)
        own = replace(trainer, plant=held, forecast_steps=0, around=bare, curves={})
        first = Candidate.first(dataset, own)
        law = first.policy.law
        if not ((arithmetic := law.dcv.arithmetic(law.features)) and arithmetic.candidates):
            raise DCVError(
                f"'{name}' has manual=True, which needs a model that gives its roots in closed "
                "form. Use the default model, or remove `manual`."
            )
        if tuning:
            law = _tuned(first, own, task.solver, builder.tail).law
        reason = f"the optima have it there; the law is from {dataset.counts}"
        decided(f"'{name}' in manual", f"learned from {ends[0]:.4g} to {ends[1]:.4g}", reason)
        found.append(MakeUp(place, law.features, law.dcv))
    return tuple(found)


def _tuned(first: Candidate, trainer: Trainer, solver: OCPSolver, tail: float) -> Policy:
    """After one descent, unless that does harm in the solved scenarios."""
    plant, dataset = trainer.plant, first.fit.dataset
    before = run_all(plant, first.policy, dataset.scenarios, trainer.workers)
    cost = float(np.median([abs(each.cost) for each in before]))
    if not (Descent.takes(first.policy) and 0 < cost < np.inf):
        return first.policy
    descent = Descent(
        plant=plant,
        law=first.policy.law,
        samples=dataset.samples,
        cost=cost,
        solver=solver,
        tail=tail,
    )
    stage = Stage(descent, _ITERATIONS, _LOSS * cost)
    tuned = first.ready_for(descent, trainer).descended(stage, trainer).policy
    after = run_all(plant, tuned, dataset.scenarios, trainer.workers)
    # Keeping the limits may cost a little.
    rise = np.mean([new.cost - old.cost for new, old in zip(after, before, strict=True)])
    return tuned if all(each.finished for each in after) and rise < stage.loss else first.policy
