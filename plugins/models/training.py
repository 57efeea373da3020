"""Fitting a network with PyTorch Lightning."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from threadpoolctl import threadpool_limits
from torch import Tensor

from dcvframe import Array, Network, TrainingTask, progress

from .levenberg_marquardt import LevenbergMarquardt
from .objective import Objective
from .perceptron import Perceptron
from .rows import Rows
from .settings import NetworkSettings

_CURVE_POINTS = 250


def train(
    settings: NetworkSettings, rows: Rows, shortcut: Array, task: TrainingTask, label: str
) -> Network:
    """The network, out of all epochs, with the least error on both validation and training rows."""
    network = Perceptron(settings.hidden, settings.activation, shortcut)
    with _quiet_lightning(), _one_thread(), progress(f"Training {label}", settings.epochs) as bar:
        module = _Regression(settings, network, rows, task, label, bar)
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=1,
            precision="64-true",
            max_epochs=settings.epochs,
            barebones=True,
            # One process trains one network, also inside a cluster job with several tasks.
            plugins=[LightningEnvironment()],
        )
        trainer.fit(module, train_dataloaders=module.batches)
    return network.export(module.best)


class _Batches:
    """Row numbers in a new order each epoch."""

    def __init__(self, rows: int, size: int, rng: np.random.Generator) -> None:
        self._rows, self._size, self._rng = rows, size, rng

    def __len__(self) -> int:
        return -(-self._rows // self._size)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(torch.split(torch.from_numpy(self._rng.permutation(self._rows)), self._size))


class _Regression(pl.LightningModule):
    def __init__(
        self,
        settings: NetworkSettings,
        network: Perceptron,
        rows: Rows,
        task: TrainingTask,
        label: str,
        bar: Any,
    ) -> None:
        super().__init__()
        self._settings, self._task, self._label, self._bar = settings, task, label, bar
        self._training = Objective(network, rows, ~rows.validation)
        self._validation = Objective(network, rows, rows.validation) or self._training
        self.weights = torch.nn.Parameter(network.initial(task.rng))
        self.best, self._least_error = self.weights.detach().clone(), np.inf
        self.automatic_optimization = settings.optimizer == "adam"
        size = settings.batch_size if self.automatic_optimization else len(self._training)
        self.batches = _Batches(len(self._training), size, task.rng)

    def configure_optimizers(self) -> Any:
        if self._settings.optimizer == "lm":
            return LevenbergMarquardt(self.weights, self._training)
        adam = torch.optim.Adam([self.weights], lr=self._settings.learning_rate)
        return [adam], [torch.optim.lr_scheduler.CosineAnnealingLR(adam, self._settings.epochs)]

    def training_step(self, batch: Tensor) -> Tensor | None:
        if self.automatic_optimization:
            return self._training.residuals(self.weights, batch).square().mean()
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.trainer.should_stop = optimizer.optimizer.stalled
        return None

    def on_train_epoch_end(self) -> None:
        weights = self.weights.detach()
        residuals = {
            f"{self._label}_training_loss": self._training.residuals(weights),
            f"{self._label}_validation_loss": self._validation.residuals(weights),
        }
        losses = {name: float(each.square().mean()) for name, each in residuals.items()}
        good_enough = max(losses.values()) < self._settings.tolerance**2
        # Not the mean square, which one held-out outlier would decide. The training rows count
        # too, since they alone show whether a jump has been learned yet.
        error = max(float(each.abs().mean()) for each in residuals.values())
        if good_enough or error < self._least_error:
            self.best, self._least_error = weights.clone(), error
        self.trainer.should_stop |= good_enough
        if self.current_epoch % max(1, self._settings.epochs // _CURVE_POINTS) == 0:
            self._task.log(self.current_epoch, losses)
        self._bar.update()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """These matrices are too small to gain from threads, and parallel runs would fight."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning announces hardware and gives tips that do not apply to these small networks."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
