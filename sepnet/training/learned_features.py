"""Train the features of temporal coherence, end to end through the auto-encoder's fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from sepnet.config.values import plain
from sepnet.data.corpora.from_config import room_files
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.random_scenes import RandomScenes, Scenes
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.first_version import FirstChannels
from sepnet.training import first_version
from sepnet.training.feature_loss import Losses, feature_losses
from sepnet.training.gradient_descent import DescentLearner, hold_out
from sepnet.weights import shipped

# Beside the SI-SDR in dB. The coincidence gives a lone source one direction, which lets the sources be counted.
# The cells must outweigh the speech, whose gradient dies where a noise is firmly taken for a talker.
_WEIGHTS = {"separation": 1.0, "speech": 0.1, "cells": 14.0, "coincidence": 8.0, "talkers": 1.5, "counting": 1.0}
_SMALL_PACE = 4.0  # the narrow harmonic stage bears, and needs, a larger step than the trunk


class FeatureLearner(DescentLearner):
    """It leaves the voiceprint alone, which `VoiceprintLearner` teaches."""

    model: LearnedCoherence

    def __init__(self, model: LearnedCoherence, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        model.requires_grad_()
        model.channels.voiceprint.requires_grad_(False)
        if not self.is_fine_tuning:  # the voiceprint does not depend on the features, so the one that ships serves
            taught = {key: values for key, values in shipped("coherence").items() if key.startswith("voiceprint.")}
            model.channels.load_state_dict(taught, strict=False)
        model.remember(torch.zeros_like(model.memory))
        model.labels = []
        self.rooms = room_files(config.data)
        self.training_corpus, self.validation_corpus = hold_out(corpus, 4)
        self.loss_weights = dict(_WEIGHTS)

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[list[Scenes]]:
        settings, rate = self.settings, self.model.sample_rate
        augmentation = Augmentation(**plain(settings.augmentation))
        shares = plain(settings.scenes)
        return RandomScenes(  # type: ignore[return-value]
            corpus,
            self.noises,
            self.rooms,
            first_version.countable(shares) if self._is_first_version else shares,
            rate,
            round(settings.segment * rate),
            settings.batch_size,
            replace(augmentation, speed=0.0, colour=0.0) if validating else augmentation,
            self.config.seed,
            None if validating else plain(settings.favour),
            plain(settings.lengths),
        )

    def paces(self) -> dict[float, list[Tensor]]:
        if not self.model.channels.harmonics:
            return super().paces()
        small: list[Tensor] = list(self.model.channels.harmonics.parameters())
        large = set(self.parameters()) - set(small)
        return {1.0: [weight for weight in self.parameters() if weight in large], _SMALL_PACE: small}

    def training_step(self, batch: list[Scenes], index: int) -> Tensor:
        losses = self._losses(batch)._asdict()
        self.log("train/si_sdri", losses.pop("gain"), prog_bar=True)
        self.log_dict({f"train/{name}": loss for name, loss in losses.items()})
        return torch.stack([self.loss_weights[name] * loss for name, loss in losses.items()]).sum()

    def gain(self, batch: list[Scenes]) -> Tensor:
        return self._losses(batch).gain

    def example(self, batch: list[Scenes]) -> Mixture:
        scenes = min(batch, key=lambda scenes: abs(scenes.references.shape[1] - 2))
        talkers, background = scenes.references[0], scenes.background[:1]
        references = torch.cat([talkers, background]) if background.any() else talkers
        return Mixture(references[:, None].cpu(), self.model.sample_rate, [], min(len(talkers), self.model.streams))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        first_version.migrate_resume_file(checkpoint)
        super().on_load_checkpoint(checkpoint)

    @property
    def _is_first_version(self) -> bool:
        return isinstance(self.model.channels, FirstChannels)

    def _losses(self, batch: list[Scenes]) -> Losses:
        return feature_losses(self.model, first_version.as_sources(batch) if self._is_first_version else batch)
