"""Lightning's trainer, set up the same way for every command."""

import logging
import sys
import warnings
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig

from sepnet.config.values import plain
from sepnet.runtime.progress import NowAndThen, is_terminal
from sepnet.store.checkpoint import read_plain, write_plain
from sepnet.training import cluster
from sepnet.validation.errors import SepnetError, require

RESUME_FILE = "resume.ckpt"
_NEEDLESS_WARNINGS = (
    "does not have many workers",
    "returned `None`",
    "LeafSpec",
    "module.s. in eval mode",
    "`srun` command is available",
)


class PlainCheckpointIO(TorchCheckpointIO):
    """Lightning's own checkpoints, written atomically and read without running anything."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_plain(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_plain(Path(path))


class SaveEachEpoch(Checkpoint):
    """Unlike `ModelCheckpoint`, this also saves for learners that take no optimiser steps."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class ProgressLines(ProgressBar):
    """A line now and then, for a log file."""

    def __init__(self) -> None:
        super().__init__()
        self.timer, self.is_enabled = NowAndThen(), True

    def disable(self) -> None:
        self.is_enabled = False

    def enable(self) -> None:
        self.is_enabled = True

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, _: Any, batch: Any, index: int) -> None:
        self._say(trainer, module, f"epoch {trainer.current_epoch}, batch {index + 1} of {self.total_train_batches}")

    def on_test_batch_end(
        self, trainer: Trainer, module: LightningModule, _: Any, batch: Any, index: int, *others: Any
    ) -> None:  # type: ignore[override]
        self._say(trainer, module, f"scored {index + 1}")

    def _say(self, trainer: Trainer, module: LightningModule, where: str) -> None:
        if self.is_enabled and self.timer.is_due():
            figures = (f"{name} {value:.3g}" for name, value in trainer.progress_bar_metrics.items())
            print(where, *figures, sep="; ", flush=True)


def build_trainer(config: DictConfig, epochs: int | None = None, needs_float64: bool = False) -> Trainer:
    """`epochs` is what the learner asks for; without it, the trainer only evaluates."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", f".*{message}.*")
    output, settings = Path(config.output), plain(config.trainer)
    settings["accelerator"] = cluster.accelerator(config.trainer)
    require(
        settings["accelerator"] != "mps" or not needs_float64,
        "this model needs float64, which MPS lacks; use trainer.accelerator=cpu",
    )
    callbacks: list[Any] = [SaveEachEpoch(output / RESUME_FILE)] if epochs else []
    progress = TQDMProgressBar if is_terminal(sys.stdout) else ProgressLines
    defaults = {
        "default_root_dir": output,
        "logger": TensorBoardLogger(output, name="", version="", default_hp_metric=False),
        "callbacks": [*callbacks, progress()] if config.progress else callbacks,
        "plugins": [PlainCheckpointIO(), cluster.environment(config.trainer)],
        "enable_progress_bar": config.progress,
        "enable_checkpointing": bool(epochs),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "use_distributed_sampler": False,  # it would repeat items to even out the ranks
    }
    try:
        return Trainer(**{**defaults, **settings, "max_epochs": settings.get("max_epochs") or epochs})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise SepnetError(f"trainer: {' '.join(str(error).split())}") from error
