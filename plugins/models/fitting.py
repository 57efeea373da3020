"""Running Lightning's trainer with its checkpoints and curves kept by dcvframe."""

import contextlib
import copy
import logging
import pickle
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, LambdaCallback
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins import CheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from threadpoolctl import threadpool_limits

from dcvframe import TrainingTask, TuningTask, progress

FOLDER = "memory://dcvframe"  # it only prefixes the names in a `Record`
_LAST = f"{FOLDER}/last.ckpt"
_CHECKPOINT_SECONDS = 2
_CURVE_POINTS = 250

Points = list[tuple[int, dict[str, float]]]  # metrics by name, each with its epoch


@dataclass
class Record(CheckpointIO):
    """Lightning's checkpoints of one fit by their paths, and the points of its curves."""

    files: dict[str, bytes] = field(default_factory=dict)
    points: Points = field(default_factory=list)

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        self.files[path] = pickle.dumps(checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return pickle.loads(self.files[path])

    def remove_checkpoint(self, path: Any) -> None:
        del self.files[path]


@dataclass
class Batches(torch.utils.data.Sampler[Any]):
    """The `count` batches of an epoch. They are drawn only once a checkpoint has been restored."""

    count: int
    draw: Callable[[], Any]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        yield from self.draw()


def loader(dataset: Any, batches: Any = None) -> torch.utils.data.DataLoader[Any]:
    """Gives `dataset[batch]` for each batch, and leaves torch's global generator alone."""
    own = torch.Generator()
    return torch.utils.data.DataLoader(dataset, batch_size=None, sampler=batches, generator=own)


def fit(
    module: pl.LightningModule, task: TrainingTask | TuningTask, label: str, epochs: int
) -> Record:
    """Fit the module, from the checkpoint that the task holds under `label` if there is one."""
    record: Record = copy.deepcopy(task.resumed.get(label, Record()))
    log_points(task.log, label, record.points)
    curves = _Curves(task.log, label, record.points, every=max(1, epochs // _CURVE_POINTS))
    bar = progress(f"Epochs of {label}", epochs)
    counter = LambdaCallback(
        on_train_epoch_end=lambda t, _: bar.update(t.current_epoch + 1 - bar.n)
    )
    with bar, _quiet_lightning(), _one_thread(), _own_signals():
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=epochs,
            logger=curves,
            callbacks=[counter, _Resumption(lambda: task.checkpoint(label, record))],
            # One process trains one network, also inside a cluster job with several tasks.
            plugins=[record, LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        trainer.fit(module, ckpt_path=_LAST if _LAST in record.files else None)
    return record


def report(trainer: pl.Trainer, curves: Mapping[str, Any], **monitored: torch.Tensor) -> None:
    """Give an epoch's metrics to the logger and the callbacks, and those `monitored` to the latter.

    `LightningModule.log` does the same, but takes a millisecond for each, a tenth of a short epoch.
    """
    trainer.callback_metrics.update(curves, **monitored)
    for logger in trainer.loggers:
        logger.log_metrics({k: float(v) for k, v in curves.items()}, step=trainer.current_epoch)


def log_points(log: Callable[..., None], label: str, points: Points) -> None:
    """Pass the points to a task's `log`, with the label before each name."""
    for epoch, metrics in points:
        log(epoch, {f"{label}_{name}": value for name, value in metrics.items()})


class _Curves(Logger):
    """Adds the metrics of every so many epochs to `points`, and passes them to the task's `log`."""

    name, version = "dcvframe", 0

    def __init__(self, log: Callable[..., None], label: str, points: Points, every: int) -> None:
        self._log, self._label, self._points, self._every = log, label, points, every

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if step is not None and (not self._points or step >= self._points[-1][0] + self._every):
            self._points.append((step, dict(metrics)))
            log_points(self._log, self._label, self._points[-1:])

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has recorded its settings already."""


class _Resumption(Checkpoint):
    """Saves the trainer's whole state every few seconds, and then calls `keep`.

    Lightning's own timed checkpoints fall inside an epoch, from where a fit cannot be repeated.
    """

    def __init__(self, keep: Callable[[], None]) -> None:
        self._keep, self._saved = keep, time.monotonic()

    def on_train_epoch_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if time.monotonic() - self._saved > _CHECKPOINT_SECONDS and not trainer.should_stop:
            trainer.save_checkpoint(_LAST, weights_only=False)
            self._keep()
            self._saved = time.monotonic()


@contextlib.contextmanager
def _own_signals() -> Iterator[None]:
    """Lightning would swallow SIGTERM, and turn Ctrl-C into an exit with SIGINT ignored."""
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as error:
        raise KeyboardInterrupt from error
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) != handler:
                signal.signal(number, handler)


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
