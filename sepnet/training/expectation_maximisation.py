"""Expectation maximisation of the factorial HMM's chains. An epoch is a pass over the corpus."""

import functools
import operator

import torch
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader

from sepnet.data.corpora.layouts import Corpus
from sepnet.frontend.level import downmix
from sepnet.models import FactorialHMM
from sepnet.models.fhmm import Statistics
from sepnet.training.base import FileBatches, ManualLearner
from sepnet.training.loading import loader
from sepnet.validation.errors import require

_FILES_A_BATCH = 16
_LONGEST_RECORDING = 1024  # frames; longer ones are cut, to bound the padding in a batch
_RECORDINGS_AT_ONCE = 32
_CACHE_BYTES = 1 << 30  # of features kept between passes
_CANDIDATES = 8  # states a frame in the E-step


class EMLearner(ManualLearner):
    """Pass 0 draws the starting means, the next fit a Gaussian mixture, and the last an HMM.

    A model that is already trained goes straight to the HMM's passes.
    """

    model: FactorialHMM

    def __init__(self, model: FactorialHMM, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        require(len(corpus) == 2, f"fhmm needs two sources, not {len(corpus)}: set data.sources=[FIRST,SECOND]")
        model.labels = list(corpus)
        self.first_pass = 1 + model.mixture_passes if model.is_ready and config.get("checkpoint") else 0
        self.epochs = max(1, 1 + model.mixture_passes + model.hmm_passes - self.first_pass)

    @property
    def current_pass(self) -> int:
        return self.first_pass + self.current_epoch

    def train_dataloader(self) -> DataLoader:
        batches = [
            (source, files[first : first + _FILES_A_BATCH])
            for source, files in enumerate(self.corpus.values())
            for first in range(0, len(files), _FILES_A_BATCH)
        ]
        self.batches = FileBatches(self.own_share(batches), self.model.sample_rate)
        return loader(self.batches, self.config.data.workers)

    def on_train_epoch_start(self) -> None:
        self.draws = [_Draw(chain.states) for chain in self.model.chains]
        self.statistics: list[Statistics | None] = [None, None]

    def training_step(self, batch: tuple[int, list[Tensor]], index: int) -> None:
        source, files = batch
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            features = self._features(index, files)
            if self.current_pass > 0:
                self._expect(source, [piece for whole in features for piece in whole.split(_LONGEST_RECORDING)])
            elif features:
                # Seeded by the batch's number in the corpus, so that any number of ranks draws the same.
                number = index * self.trainer.world_size + self.global_rank
                self.draws[source].add(torch.cat(features).cpu(), seed=hash((self.config.seed, number)))

    def on_train_epoch_end(self) -> None:
        if self.current_pass == 0:
            self._start()
        elif self.trainer.is_last_batch:  # a pass that max_time cut short has seen only some states
            self._maximise()

    def on_fit_end(self) -> None:
        require(all(chain.powers.any() for chain in self.model.chains), "training stopped before one full EM pass")
        self.save_model()

    def _features(self, index: int, files: list[Tensor]) -> list[Tensor]:
        cached = self.batches.cached
        if index in cached:
            return cached[index]
        features = [self.model.features(downmix(audio[None]))[0] for audio in files]
        if sum(part.nbytes for batch in (features, *cached.values()) for part in batch) < _CACHE_BYTES:
            cached[index] = features
        return features

    def _expect(self, source: int, recordings: list[Tensor]) -> None:
        for first in range(0, len(recordings), _RECORDINGS_AT_ONCE):
            some = recordings[first : first + _RECORDINGS_AT_ONCE]
            new = self.model.chains[source].expect(some, [self.model.features.power(r) for r in some], _CANDIDATES)
            old = self.statistics[source]
            self.statistics[source] = old + new if old else new

    def _start(self) -> None:
        for label, chain, draw in zip(self.model.labels, self.model.chains, self.draws, strict=True):
            pooled = functools.reduce(operator.add, self.gather(draw))
            require(self.trainer.is_last_batch, "training stopped before one full EM pass")
            require(
                pooled.frames >= chain.states,
                f"'{label}' has {pooled.frames} frames of sound for {chain.states} states: add audio, "
                f"or set model.states to {pooled.frames // 8 or 1} or so",
            )
            chain.start(pooled.kept.to(self.device), pooled.kept.var(0, correction=0).to(self.device))

    def _maximise(self) -> None:
        for label, chain, own in zip(self.model.labels, self.model.chains, self.statistics, strict=True):
            parts = [part for part in self.gather(own and own.to("cpu")) if part]
            total = functools.reduce(operator.add, parts).to(self.device)
            # The last pass of the mixture already counts transitions, for the HMM to start from.
            counted = self.model.hmm_passes > 0 and self.current_pass >= self.model.mixture_passes
            chain.maximise(total, transitions=counted)
            self.record(**{f"log_likelihood/{label}": float(total.log_likelihood / total.occupancy.sum())})


class _Draw:
    """A weighted sample without replacement from a stream of frames (Efraimidis and Spirakis).

    Loud frames weigh more, or most states would describe the pauses.
    """

    def __init__(self, size: int) -> None:
        self.size, self.frames = size, 0
        self.keys, self.kept = torch.empty(0), torch.empty(0)

    def add(self, frames: Tensor, seed: int) -> None:
        frames = frames[frames.any(1)]
        clocks = torch.empty(len(frames)).exponential_(generator=torch.Generator().manual_seed(seed))
        self._merge(clocks / frames.norm(dim=1), frames, len(frames))

    def __add__(self, other: "_Draw") -> "_Draw":
        self._merge(other.keys, other.kept, other.frames)
        return self

    def _merge(self, keys: Tensor, frames: Tensor, seen: int) -> None:
        keys, frames = torch.cat([self.keys, keys]), torch.cat([self.kept, frames])
        first = keys.argsort(stable=True)[: self.size]
        self.keys, self.kept, self.frames = keys[first], frames[first], self.frames + seen
