"""Train the features of temporal coherence, end to end through the auto-encoder's fit."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from omegaconf import DictConfig
from torch import Tensor

from sepnet.config_values import plain
from sepnet.data.corpus import Corpus
from sepnet.data.dynamic import Augmentation
from sepnet.data.from_config import room_files
from sepnet.data.mixing import Mixture
from sepnet.data.scenes import PERSONAS, RandomScenes, Scenes
from sepnet.models import TemporalCoherence
from sepnet.training.feature_loss import FeatureLoss
from sepnet.training.gradient_descent import DescentLearner, hold_out

# Beside the SI-SDR in dB. The first gives a lone source one direction, which is what lets the sources be counted.
_COINCIDENCE_WEIGHT, _VOICE_WEIGHT = 8.0, 0.3
_ENOUGH_VOICES = 100  # on fewer talkers, a trained voiceprint would forget how to tell strangers apart


class FeatureLearner(DescentLearner):
    model: TemporalCoherence

    def __init__(self, model: TemporalCoherence, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        model.requires_grad_()
        if self.is_fine_tuning and len(corpus) < _ENOUGH_VOICES:
            model.channels.voiceprint.requires_grad_(False)
        model.remember(torch.zeros_like(model.memory))  # a voiceprint from other weights would mean nothing
        model.labels = []
        self.rooms = room_files(config.data)
        self.training_corpus, self.validation_corpus = hold_out(corpus, 3)
        self.loss = FeatureLoss(PERSONAS * len(self.training_corpus))
        self.coincidence_weight = _COINCIDENCE_WEIGHT

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[list[Scenes]]:
        settings, rate = self.settings, self.model.sample_rate
        bend = Augmentation(**plain(settings.augmentation))
        return RandomScenes(  # type: ignore[return-value]
            corpus,
            self.noises,
            self.rooms,
            plain(settings.scenes),
            rate,
            round(settings.segment * rate),
            settings.batch_size,
            replace(bend, speed=0.0, colour=0.0) if validating else bend,
            self.config.seed,
            None if validating else plain(settings.favour),
            plain(settings.lengths),
        )

    def training_step(self, batch: list[Scenes], index: int) -> Tensor:
        losses = self.loss(self.model, batch)
        self.log("train/si_sdri", losses.gain, prog_bar=True)
        self.log_dict(
            {"train/coincidence": losses.coincidence, "train/voice": losses.voice, "train/count": losses.counting}
        )
        return (
            losses.separation
            + self.coincidence_weight * losses.coincidence
            + _VOICE_WEIGHT * losses.voice
            + losses.counting
        )

    def gain(self, batch: list[Scenes]) -> Tensor:
        return self.loss(self.model, batch).gain

    def example(self, batch: list[Scenes]) -> Mixture:
        references = min(batch, key=lambda scenes: abs(scenes.references.shape[1] - 2)).references[0]
        return Mixture(references[:, None].cpu(), self.model.sample_rate, [], min(len(references), self.model.streams))
