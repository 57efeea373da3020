"""Fitting a network with PyTorch Lightning."""

import contextlib
import copy
import functools
import logging
import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import joblib
import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from threadpoolctl import threadpool_limits

from dcvframe import Array, Network, TrainingTask, progress

from .levenberg_marquardt import LevenbergMarquardt
from .objective import Objective
from .perceptron import Perceptron
from .rows import Rows
from .settings import NetworkSettings

_CURVE_POINTS = 250
_CHECKPOINT_SECONDS = 2
_SINGLE_PRECISION_FROM = 2000  # parameters; it is then quicker, and Adam's own noise is far larger


@dataclass
class _Progress:
    """What a checkpoint holds. The optimizer starts afresh from it."""

    weights: Array
    best: Array
    least_error: float = np.inf
    epochs: int = 0
    curve: list[tuple[int, dict[str, float]]] = field(default_factory=list)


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

    One that goes on from `start` is a little wider than that, since that was not good enough.
    Unless it is `patient`, as learning a jump needs, Levenberg-Marquardt ends on a plateau.
    """
    hidden = settings.hidden
    if start:
        pairs = zip(start.biases, hidden, strict=False)
        hidden = tuple(min(len(bias) + width // 4, 2 * width) for bias, width in pairs)
    network, [rng] = Perceptron(hidden, settings.activation, shortcut), task.rng.spawn(1)
    first = (network.grown(start, rng) if start else network.initial(rng)).numpy()
    shared = [getattr(settings, each.name) for each in fields(NetworkSettings)]
    kept = _kept(joblib.hash((shared, rows, shortcut, first, task.seconds, patient)))
    state = copy.deepcopy(task.resumed.get(label) or kept.get("done")) or _Progress(first, first)
    if remaining := settings.epochs - state.epochs:
        with _quiet_lightning(), _one_thread(), progress(f"Training {label}", remaining) as bar:
            module = _Regression(settings, network, rows, state, rng, task.seconds)
            module.after_epoch, module.patient = _reporter(task, label, state, bar), patient
            trainer = pl.Trainer(
                accelerator="cpu",
                devices=1,
                max_epochs=remaining,
                barebones=True,
                # One process trains one network, also inside a cluster job with several tasks.
                plugins=[LightningEnvironment()],
            )
            _fit(trainer, module)
    kept["done"] = replace(state, epochs=settings.epochs)
    if label not in task.resumed or remaining:
        task.checkpoint(label, kept["done"])
    for epoch, losses in state.curve:
        task.log(epoch, {f"{label}_{name}_loss": value for name, value in losses.items()})
    return network.export(torch.from_numpy(state.best))


@functools.lru_cache(maxsize=8)
def _kept(problem: str) -> dict[str, _Progress]:
    """Where the law has one branch, the baseline is the same regression as the policy's."""
    return {}


def _fit(trainer: pl.Trainer, module: "_Regression") -> None:
    """Lightning would swallow SIGTERM, and turn Ctrl-C into an exit with SIGINT ignored."""
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        trainer.fit(module, train_dataloaders=range(1))
    except SystemExit as error:
        raise KeyboardInterrupt from error
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) != handler:
                signal.signal(number, handler)


def _reporter(task: TrainingTask, label: str, state: _Progress, bar: Any) -> Callable[[], None]:
    saved = time.monotonic()

    def report() -> None:
        nonlocal saved
        bar.update()
        if time.monotonic() - saved > _CHECKPOINT_SECONDS:
            task.checkpoint(label, state)
            saved = time.monotonic()

    return report


class _Regression(pl.LightningModule):
    after_epoch: Callable[[], None]
    patient: bool

    def __init__(
        self,
        settings: NetworkSettings,
        network: Perceptron,
        rows: Rows,
        state: _Progress,
        rng: np.random.Generator,
        seconds: float,
    ) -> None:
        super().__init__()
        self._started, self._seconds = time.monotonic(), seconds
        self._settings, self._state, self._rng = settings, state, rng
        single = settings.optimizer == "adam" and len(state.weights) > _SINGLE_PRECISION_FROM
        dtype = torch.float32 if single else torch.float64
        self._training = Objective(network, rows, ~rows.validation, dtype)
        self._validation = Objective(network, rows, rows.validation, dtype) or self._training
        self.weights = torch.nn.Parameter(torch.tensor(state.weights, dtype=dtype))
        self.automatic_optimization = False

    def _late(self) -> float:
        """The share of its time that has gone."""
        return min(1, (time.monotonic() - self._started) / self._seconds)

    def configure_optimizers(self) -> Any:
        if self._settings.optimizer == "lm":
            return LevenbergMarquardt(self.weights, self._training)
        return torch.optim.Adam([self.weights], lr=self._settings.learning_rate)

    def training_step(self, _: Any) -> None:
        """A whole epoch, since Lightning's own work for a step is as much as a small batch's."""
        optimizer, settings = self.trainer.optimizers[0], self._settings
        if isinstance(optimizer, LevenbergMarquardt):
            optimizer.step()
            self.trainer.should_stop = optimizer.stalled or (optimizer.flat and not self.patient)
            return
        share = (
            1 + math.cos(math.pi * max(self._state.epochs / settings.epochs, self._late()))
        ) / 2
        optimizer.param_groups[0]["lr"] = share * settings.learning_rate
        order = torch.from_numpy(self._rng.permutation(len(self._training)))
        for batch in torch.split(order, settings.batch_size):
            optimizer.zero_grad()
            torch.autograd.backward(self._training.residuals(self.weights, batch).square().mean())
            optimizer.step()

    def on_train_epoch_end(self) -> None:
        weights, state = self.weights.detach(), self._state
        residuals = {
            "training": self._training.residuals(weights),
            "validation": self._validation.residuals(weights),
        }
        losses = {name: float(each.square().mean()) for name, each in residuals.items()}
        good_enough = max(losses.values()) < self._settings.tolerance**2
        # Not the mean square, which one held-out outlier would decide. The training rows count
        # too, since they alone show whether a jump has been learned yet.
        error = max(float(each.abs().mean()) for each in residuals.values())
        state.weights = weights.numpy().astype(float)
        if good_enough or error < state.least_error:
            state.best, state.least_error = state.weights, error
        self.trainer.should_stop |= good_enough or self._late() == 1
        if state.epochs % max(1, self._settings.epochs // _CURVE_POINTS) == 0:
            state.curve.append((state.epochs, losses))
        state.epochs += 1
        self.after_epoch()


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
