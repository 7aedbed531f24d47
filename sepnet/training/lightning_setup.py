"""Lightning's trainer, set up the same way for every command."""

import logging
import warnings
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig

from sepnet.config.values import plain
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
    defaults = {
        "default_root_dir": output,
        "logger": TensorBoardLogger(output, name="", version="", default_hp_metric=False),
        "callbacks": [*callbacks, TQDMProgressBar()] if config.progress else callbacks,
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
