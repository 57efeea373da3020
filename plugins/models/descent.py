"""Descending the closed-loop cost in Lightning's loop, with the core's optimiser."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from dcvframe import Array, TuningTask

from .fitting import Batches, fit, loader, report
from .soap import SoapOptimizer

_EPOCH = 50  # the most iterations between two evaluations of the held-out cost


def descend(task: TuningTask) -> dict[str, Array]:
    """The weights after the last iteration, which equal those of `DCVModel.tune`."""
    module = _Descent(task)
    fit(module, task, "tuning", epochs=task.iterations // module.length)
    return _arrays(module.weights)


class _Descent(pl.LightningModule):
    """A batch is the number of an iteration, for which the core draws and runs the scenarios."""

    def __init__(self, task: TuningTask) -> None:
        super().__init__()
        self._task, self.length = task, math.gcd(task.iterations, _EPOCH)
        self._costs: list[float] = []  # of this epoch's batches
        self._matrices = torch.nn.ParameterList(map(torch.tensor, task.weights.values()))
        self.weights = dict(zip(task.weights, self._matrices, strict=True))

    def configure_optimizers(self) -> Any:
        task, soap = self._task, SoapOptimizer(list(self.weights.values()), self._task.step_size)
        schedule = torch.optim.lr_scheduler.LambdaLR(soap, lambda step: task.schedule(step))
        return [soap], [{"scheduler": schedule, "interval": "step"}]

    def train_dataloader(self) -> Any:
        def following() -> range:
            return range(self.global_step, self.global_step + self.length)

        return loader(range(self._task.iterations), Batches(self.length, following))

    def training_step(self, iteration: int) -> Tensor:
        """Gives a linear function of the weights that has the closed loop's gradient."""
        cost, gradient = self._task.gradient(_arrays(self.weights), iteration)
        terms = [(each * torch.tensor(gradient[name])).sum() for name, each in self.weights.items()]
        self._costs.append(cost)
        return torch.stack(terms).sum()

    def val_dataloader(self) -> Any:
        return loader(["held out"])

    def validation_step(self, _: str) -> None:
        held_out = self._task.held_out_cost(_arrays(self.weights))
        report(self.trainer, {"training_cost": fmean(self._costs), "validation_cost": held_out})
        self._costs.clear()


def _arrays(tensors: Mapping[str, Any]) -> dict[str, Array]:
    return {name: each.detach().numpy().copy() for name, each in tensors.items()}
