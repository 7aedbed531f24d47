"""Score items under Lightning, each exactly once, across ranks and across interruptions."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from omegaconf import DictConfig
from torch import nn
from torch.utils.data import DataLoader

from sepnet.config.values import plain
from sepnet.evaluation.journal import Journal, fingerprint
from sepnet.inference.prefetch import prefetch
from sepnet.models import Model
from sepnet.store.run_config import record_config

_IRRELEVANT = ("trainer", "progress", "examples", "output")  # to the scores


class Scorer(LightningModule):
    """Calls `score(index)` for each of `count` items that depend on `files`.

    With `prepare`, it calls `score(index, prepare(index))`, and on a GPU prepares the next few items meanwhile.
    """

    def __init__(
        self,
        model: Model,
        score: Callable[..., Any],
        count: int,
        files: Iterable[Path],
        config: DictConfig,
        prepare: Callable[[int], Any] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.score, self.count, self.config = model, score, count, config
        self.prepare = prepare
        self.placeholder = nn.Parameter(torch.zeros(()))  # DDP refuses a module without parameters
        settings = {name: value for name, value in plain(config).items() if name not in _IRRELEVANT}
        checkpoints = (
            [Path(str(config.checkpoint))] if config.checkpoint and Path(str(config.checkpoint)).is_file() else []
        )
        self.journal = Journal(Path(config.output), fingerprint(settings, [*files, *checkpoints]))

    def test_dataloader(self) -> DataLoader:
        own = range(self.global_rank, self.count, self.trainer.world_size)
        left = [index for index in own if index not in self.journal]
        self.prepared = self.prepare and prefetch(self.prepare, left, self.trainer.strategy.root_device)
        # A rank with nothing to do still takes a step, or Lightning would leave the others waiting.
        return DataLoader(left or [-1], batch_size=None)  # type: ignore[arg-type]

    def test_step(self, index: int) -> None:
        if index >= 0:
            self.journal[index] = self.score(index, next(self.prepared)()) if self.prepared else self.score(index)

    def results(self, trainer: Trainer) -> list[Any] | None:
        """Every item's result on the first rank, and None on the others."""
        if trainer.is_global_zero:
            self.resolved = record_config(self.config, self.model)
        trainer.test(self, verbose=False)
        trainer.strategy.barrier()
        self.model.to(trainer.strategy.root_device)
        return [self.journal[index] for index in range(self.count)] if trainer.is_global_zero else None
