"""Unsupervised competitive learning for the binaural network. An epoch presents every sound once.

Each step depends on the one before, so it cannot be shared out: under DDP every rank learns the same
weights from the whole corpus, and the first writes them.
"""

import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader

from sepnet.data.audio import read_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.models import BinauralNetwork
from sepnet.report.figures import views_figure
from sepnet.training.base import ManualLearner
from sepnet.validation.errors import require

_FILES = 400  # of each source, spread over its recordings
_LONGEST = 10  # seconds of each


class CompetitiveLearner(ManualLearner):
    model: BinauralNetwork

    def __init__(self, model: BinauralNetwork, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        self.epochs = model.passes
        self.sounds: list[tuple[int, Tensor]] = []

    def on_fit_start(self) -> None:
        rate = self.model.sample_rate
        for source, files in enumerate(self.corpus.values()):
            for file in files[:: -(-len(files) // _FILES)]:
                pattern = self.model.pattern_of(read_audio(file, rate)[0][:, : _LONGEST * rate].to(self.device))
                self.sounds += [(source, pattern)] if pattern.any() else []
        require(self.sounds, f"{self.config.data.root}: the training audio is silent")

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(len(self.sounds)), batch_size=None)  # type: ignore[arg-type]

    def on_train_epoch_start(self) -> None:
        generator = torch.Generator().manual_seed(hash((self.config.seed, self.current_epoch)))
        self.order = torch.randperm(len(self.sounds), generator=generator).tolist()
        if self.current_epoch == 0 and not self.model.labels:  # a trained model goes on from its weights
            pieces = (
                -(-2 * len(self.model.names) // len(self.sounds)) if len(self.model.names) > len(self.sounds) else 1
            )
            self.model.recogniser.start(torch.cat([_stretches(pattern, pieces) for _, pattern in self.sounds]))

    def training_step(self, index: int) -> None:
        _, state = self.model.recogniser(self.sounds[self.order[index]][1][None], learn=True)
        self.model.recogniser.weights.copy_(state.weights[0])

    def on_fit_end(self) -> None:
        """Labels enter only here: a neuron is named after the source that makes it fire most."""
        firings = torch.zeros(len(self.corpus), len(self.model.names))
        for source, pattern in self.sounds:
            firings[source] += self.model.recogniser(pattern[None].to(self.model.device))[0][0].sum(-1).cpu()
        shares = nn.functional.normalize(firings, p=1, dim=1)
        self.model.labels = list(self.corpus)
        self.model.names.copy_(torch.where(shares.any(0), shares.argmax(0), -1))
        if self.board:
            self.board.add_scalar("purity", shares.amax(0).sum() / len(shares), self.current_epoch)
            self.board.add_figure("weights", views_figure({"weights of CONP": self.model.weights_view()}))
        self.save_model()


def _stretches(pattern: Tensor, count: int) -> Tensor:
    """The means of `count` stretches of the frames that sound: (band, frame) -> (stretch, band)."""
    size = pattern.norm(dim=0)
    sounding = pattern[:, size > 0.5 * size.max()]
    return torch.stack([part.mean(1) for part in sounding.tensor_split(min(count, sounding.shape[1]), dim=1)])
