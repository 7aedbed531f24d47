"""What the ways of learning share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from sepnet.config.values import plain
from sepnet.data.audio import read_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.models import Model
from sepnet.store.checkpoint import save
from sepnet.validation.errors import require


class Learner(LightningModule):
    """Trains `model` on `corpus` for `epochs`, and writes `model.ckpt`."""

    model: Any
    epochs: int

    def __init__(self, model: Model, corpus: Corpus, config: DictConfig) -> None:
        super().__init__()
        self.model, self.corpus, self.config = model, corpus, config

    @property
    def board(self) -> SummaryWriter | None:
        """TensorBoard, on the first rank."""
        logger = self.logger
        return logger.experiment if isinstance(logger, TensorBoardLogger) and self.trainer.is_global_zero else None

    def save_model(self) -> None:
        if self.trainer.is_global_zero:
            save(self.model, Path(self.config.output) / "model.ckpt")

    def scores_of_saved_model(self) -> dict[str, float]:
        """For a learner whose `model.ckpt` need not be its last model."""
        return {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"], checkpoint["ranks"] = self._identity(), self.trainer.world_size

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        now, then = self._identity(), checkpoint.get("run", {})
        # Keys that a later release adds are absent from the checkpoint, and no reason to refuse it.
        changed = [name for name in then if then[name] != now.get(name)]
        require(then, f"{self.config.output}: resume.ckpt is not from `sepnet train`; drop --resume")
        require(not changed, f"--resume: {', '.join(changed)} changed since this run began; restore or drop --resume")

    def _identity(self) -> dict[str, Any]:
        settings = {f"model.{name}": plain(value) for name, value in self.model.settings.items()}
        sizes = {name: len(files) for name, files in self.corpus.items()}
        return {**settings, "seed": self.config.seed, "data": list(sizes.items())}


class ManualLearner(Learner):
    """A learner with no gradients: it changes the model's buffers itself."""

    def __init__(self, model: Model, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        self.automatic_optimization = False
        self.placeholder = nn.Parameter(torch.zeros(()))  # DDP refuses a module without parameters

    def configure_optimizers(self) -> None:
        return None

    def own_share(self, batches: list[tuple[int, list[Path]]]) -> list[tuple[int, list[Path]]]:
        """This rank's batches, and empty ones to keep it in step with the others."""
        padded = batches + [(0, [])] * (-len(batches) % self.trainer.world_size)
        return padded[self.global_rank :: self.trainer.world_size]

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value, in the order of the ranks."""
        if self.trainer.world_size == 1:
            return [value]
        values = [None] * self.trainer.world_size
        torch.distributed.all_gather_object(values, value)
        return values

    def record(self, **scalars: float) -> None:
        self.log_dict(scalars, prog_bar=True, logger=False, rank_zero_only=True)
        if self.logger:
            self.logger.log_metrics(scalars, step=self.current_epoch)


class FileBatches(torch.utils.data.Dataset):
    """Batches of (source, files), read when asked for, so that a corpus need not fit in memory.

    Attributes:
        cached: batches that the learner has kept, and that come with no audio.
    """

    def __init__(self, batches: Sequence[tuple[int, Sequence[Path]]], sample_rate: int) -> None:
        self.batches, self.sample_rate = batches, sample_rate
        self.cached: dict[int, list[Tensor]] = {}

    def __len__(self) -> int:
        return len(self.batches)

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs to know only which batches are kept."""
        return vars(self) | {"cached": dict.fromkeys(self.cached)}

    def __getitem__(self, index: int) -> tuple[int, list[Tensor]]:
        source, paths = self.batches[index]
        return source, [] if index in self.cached else [read_audio(path, self.sample_rate)[0] for path in paths]
