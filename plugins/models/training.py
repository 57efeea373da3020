"""Fitting a network to rows of data with PyTorch Lightning."""

import functools
import math
from dataclasses import dataclass, field, fields
from datetime import timedelta
from typing import Any

import joblib
import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, Timer
from torch import Tensor

from dcvframe import Array, Network, TrainingTask, count_work

from .fitting import FOLDER, Batches, fit, loader, log_points, report
from .levenberg_marquardt import LevenbergMarquardt
from .objective import Objective
from .perceptron import Perceptron
from .rows import Rows
from .settings import NetworkSettings, seconds_for_lm
from .soap import SoapOptimizer

_SINGLE_PRECISION_FROM = 2000  # parameters; it is then quicker, and Adam's own noise is far larger
_FOREVER = 1e9  # seconds, since a timedelta cannot be infinite
_PLATEAU_EPOCHS, _PLATEAU_RATIO = 10, 0.95
_LATE, _EARLY_EPOCHS = 0.9, 5  # before this share of Adam's epochs, one in so many is validated


def train(
    settings: NetworkSettings,
    rows: Rows,
    shortcut: Array,
    task: TrainingTask,
    label: str,
    start: Network | None = None,
    *,
    patient: bool = True,
) -> Network:
    """The network, out of all epochs, with the least error on both validation and training rows.

    Unless it is `patient`, as learning a jump needs, Levenberg-Marquardt ends on a plateau.
    """
    hidden = tuple(len(each) for each in start.biases[:-1]) if start else settings.hidden or ()
    network, [rng] = Perceptron(hidden, settings.activation, shortcut), task.rng.spawn(1)
    first = network.parameters_of(start) if start else network.initial(rng)
    shared = [getattr(settings, each.name) for each in fields(NetworkSettings)]
    kept = _kept(joblib.hash((shared, rows, shortcut, first.numpy(), task.seconds, patient)))
    result = f"{label} result"
    if finished := task.resumed.get(result) or kept.get("result"):
        log_points(task.log, label, finished[1])
    else:
        kind = _ByLevenbergMarquardt if settings.optimizer == "lm" else _InBatches
        module = kind(settings, network, rows, first, rng, seconds=task.seconds, patient=patient)
        record = fit(module, task, label, epochs=settings.most_epochs)
        best = record.load_checkpoint(module.best.best_model_path)["state_dict"]["weights"]
        finished = best.numpy().astype(float), record.points, module.current_epoch
    kept["result"] = finished
    count_work(finished[2] * _seconds_for_an_epoch(settings, rows, len(first)))
    if result not in task.resumed:
        task.checkpoint(result, finished)
    return network.export(torch.from_numpy(finished[0]))


def _seconds_for_an_epoch(settings: NetworkSettings, rows: Rows, parameters: int) -> float:
    if settings.optimizer == "lm":
        return seconds_for_lm(parameters, rows.target.size)
    batches = len(rows.z) / (settings.batch_size or 1)
    return batches * (1e-3 + 8e-8 * parameters) + 1.5e-10 * len(rows.z) * parameters


@functools.lru_cache(maxsize=8)
def _kept(problem: str) -> dict[str, Any]:
    """Where the law has one branch, the baseline is the same regression as the policy's."""
    return {}


class _Regression(pl.LightningModule):
    """Least squares on the training rows. It is validated on these and on the held-out ones."""

    def __init__(
        self,
        settings: NetworkSettings,
        network: Perceptron,
        rows: Rows,
        weights: Tensor,
        rng: np.random.Generator,
        *,
        seconds: float,
        patient: bool,
    ) -> None:
        super().__init__()
        # Levenberg-Marquardt needs more than a gradient, and Adam's small steps are quicker so.
        self.automatic_optimization = False
        self._settings, self._rng, self._seconds, self._patient = settings, rng, seconds, patient
        single = settings.optimizer != "lm" and len(weights) > _SINGLE_PRECISION_FROM
        dtype = torch.float32 if single else torch.float64
        self._shapes = network.shapes
        self._training = Objective.of(network, rows, ~rows.validation, dtype)
        self._validation = Objective.of(network, rows, rows.validation, dtype) or self._training
        self.weights = torch.nn.Parameter(weights.to(dtype))
        self._timer = Timer(timedelta(seconds=min(seconds, _FOREVER)), "epoch")
        self.best = ModelCheckpoint(
            dirpath=FOLDER,
            filename="best",
            monitor="error",
            save_weights_only=True,
            save_on_train_epoch_end=False,
            enable_version_counter=False,
        )

    def configure_callbacks(self) -> list[pl.Callback]:
        epochs, enough = self._settings.most_epochs, self._settings.tolerance**2
        accurate = EarlyStopping(
            "loss", patience=epochs, stopping_threshold=enough, check_on_train_epoch_end=False
        )
        return [self._timer, accurate, self.best]

    def val_dataloader(self) -> Any:
        return loader([(self._training, self._validation)])

    def validation_step(self, batch: tuple[Objective, Objective]) -> None:
        residuals = [each.residuals(self.weights) for each in batch]
        training, validation = (each.square().mean() for each in residuals)
        losses = {"training_loss": training, "validation_loss": validation}
        # Not the mean square, which one held-out outlier would decide. The training rows count
        # too, since they alone show whether a jump has been learned yet.
        error = torch.maximum(*(each.abs().mean() for each in residuals))
        report(self.trainer, losses, loss=torch.maximum(training, validation), error=error)


class _InBatches(_Regression):
    """The learning rate falls along a cosine, to zero at the last epoch or at the time limit."""

    def configure_optimizers(self) -> Any:
        def cosine(epoch: int) -> float:
            done = max(
                epoch / self._settings.most_epochs, self._timer.time_elapsed() / self._seconds
            )
            return (1 + math.cos(math.pi * min(done, 1))) / 2

        rate, own = self._settings.learning_rate, [self.weights]
        optimizer: torch.optim.Optimizer = (
            SoapOptimizer(own, rate, self._shapes)
            if self._settings.optimizer == "soap"
            else torch.optim.Adam(own, lr=rate, fused=True)
        )
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, cosine)]

    def train_dataloader(self) -> Any:
        count, size = len(self._training), self._settings.batch_size or 1

        def shuffled() -> tuple[Tensor, ...]:
            return torch.split(torch.from_numpy(self._rng.permutation(count)), size)

        return loader(self._training, Batches(math.ceil(count / size), shuffled))

    def on_train_epoch_start(self) -> None:
        """Validating costs a third of an epoch, and the best epoch is seldom an early one."""
        late = (
            self.current_epoch >= _LATE * self._settings.most_epochs - 1 or self._seconds < math.inf
        )
        self.trainer.check_val_every_n_epoch = (
            _EARLY_EPOCHS if self.current_epoch and not late else 1
        )

    def training_step(self, batch: Objective) -> None:
        optimizer: Any = self.optimizers()
        self.weights.grad = None
        torch.autograd.backward(batch.residuals(self.weights).square().mean())
        optimizer.step()

    def on_train_epoch_end(self) -> None:
        schedule: Any = self.lr_schedulers()
        schedule.step()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["shuffling"] = self._rng.bit_generator.state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._rng.bit_generator.state = checkpoint["shuffling"]


class _ByLevenbergMarquardt(_Regression):
    """Each step takes all the training rows, and training ends at one that gains nothing."""

    def configure_optimizers(self) -> Any:
        return LevenbergMarquardt(self.weights)

    def configure_callbacks(self) -> list[pl.Callback]:
        stalled, plateau = EarlyStopping("training_loss", patience=1), _Plateau()
        return [stalled, *([] if self._patient else [plateau]), *super().configure_callbacks()]

    def train_dataloader(self) -> Any:
        return loader([self._training])

    def training_step(self, batch: Objective) -> None:
        optimizer: Any = self.optimizers()
        optimizer.step(objective=batch)


@dataclass(eq=False)
class _Plateau(pl.Callback):
    """Stops training once the last epochs together have gained little."""

    losses: list[float] = field(default_factory=list)

    def on_validation_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        last = [*self.losses, float(trainer.callback_metrics["training_loss"])]
        trainer.should_stop |= len(last) > _PLATEAU_EPOCHS and last[-1] > _PLATEAU_RATIO * last[0]
        self.losses = last[-_PLATEAU_EPOCHS:]

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses = state_dict["losses"]
