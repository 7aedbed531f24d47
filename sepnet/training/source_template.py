"""Average a source's template for temporal coherence, in one pass over its clean recordings."""

import torch
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader

from sepnet.data.corpora.layouts import Corpus
from sepnet.inference.enrolment import template_of
from sepnet.models import TemporalCoherence
from sepnet.training.base import FileBatches, ManualLearner
from sepnet.validation.errors import require

_FILES = 24  # spread over the corpus; more hardly move an average


class TemplateLearner(ManualLearner):
    model: TemporalCoherence
    epochs = 1

    def __init__(self, model: TemporalCoherence, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        require(len(corpus) == 1, f"coherence remembers one source, not {len(corpus)}: set data.sources=[NAME]")
        model.labels = list(corpus)
        model.requires_grad_(False)
        model.remember(torch.zeros_like(model.memory))  # an earlier memory would bias the new one
        self.total = torch.zeros_like(model.memory)

    def train_dataloader(self) -> DataLoader:
        (files,) = self.corpus.values()
        batches = [(0, [file]) for file in files[:: -(-len(files) // _FILES)]]
        return DataLoader(FileBatches(self.own_share(batches), self.model.sample_rate), batch_size=None)

    def training_step(self, batch: tuple[int, list[Tensor]], index: int) -> None:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            for audio in batch[1]:
                self.total += template_of(self.model, audio).cpu()

    def on_train_epoch_end(self) -> None:
        self.model.remember(torch.stack(self.gather(self.total)).sum(0))

    def on_fit_end(self) -> None:
        self.save_model()
