"""Teach the voiceprint to know a voice from a short, noisy, masked stretch; its teacher hears the clean speech."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from sepnet.config.values import plain
from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.from_config import room_files
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes.backgrounds import Backgrounds
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.new_voices import NewVoices
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.voiceprint import STEP, STRIDE, VoiceprintNetwork
from sepnet.runtime.precision import full_precision
from sepnet.runtime.progress import progress_bar
from sepnet.training.gradient_descent import DescentLearner, hold_out
from sepnet.training.voiceprint import teacher
from sepnet.training.voiceprint.agreement import Agreement, agreement
from sepnet.training.voiceprint.lessons import (
    StoredLessons,
    lesson_files,
    recipe_key,
    remove_outdated,
    teach,
    write_lessons,
)
from sepnet.training.voiceprint.stretches import WINDOW, RandomStretches, Stretches, Surroundings
from sepnet.validation.errors import require_count

_LOG = logging.getLogger("sepnet")
_ENOUGH_TALKERS = 200
_TEACHER_WEIGHT = 6.0  # of the cosine, beside the contrast
_WHITENING = 0.3  # an axis is divided by its variance with this exponent, so that sex and language count for less
_SURROUNDINGS = 1000  # rooms and backgrounds in the stock, at most


class VoiceprintLearner(DescentLearner):
    """It teaches a new voiceprint, and leaves the rest of the model alone. The lessons are kept for `--resume`."""

    model: LearnedCoherence
    metric = "validation/recognised"
    centre: Tensor
    axes: Tensor

    def __init__(self, model: LearnedCoherence, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        require_count(2, **{"training.voices": self.settings.voices, "training.batch_size": self.settings.batch_size})
        self.teacher_file = teacher.find_weights(self.settings.teacher)
        if len(corpus) < _ENOUGH_TALKERS:
            _LOG.warning("sepnet: the voiceprint starts from scratch, and %d talkers are too few for it", len(corpus))
        if model.memory.any():
            _LOG.warning("sepnet: the new voiceprint cannot use the remembered voice, which is dropped")
        model.requires_grad_(False)
        model.channels.voiceprint = VoiceprintNetwork(model.channels.frequencies)  # its targets have new axes
        model.remember(torch.zeros_like(model.memory))
        model.labels = []
        self.training_corpus, self.validation_corpus = hold_out(corpus, 2)
        window = WINDOW * STEP * model.frontend.hop_length
        self.samples = window * max(2, round(self.settings.segment * model.sample_rate / window))

    def setup(self, stage: str) -> None:
        settings, sounds = self.settings, SoundCache(self.model.sample_rate)
        held_out = settings.batch_size * settings.validation_batches
        self.lessons = self._lessons("training", self.training_corpus, settings.voices, sounds)
        self.validation_lessons = self._lessons("validation", self.validation_corpus, held_out, sounds)
        backgrounds = Backgrounds(self.noises, list(self.training_corpus.values()), sounds, plain(settings.favour))
        count, rooms = min(_SURROUNDINGS, settings.voices), room_files(self.config.data)
        self.surroundings = Surroundings.of(backgrounds, rooms, count, self.samples, self._analyse)
        self._standardise()

    def _lessons(self, name: str, corpus: Corpus, count: int, sounds: SoundCache) -> StoredLessons:
        """The ranks share the work, and keep the files of an earlier start with the same audio and settings."""
        speed, favour = self.settings.augmentation.speed, plain(self.settings.favour)
        voices, strategy = NewVoices(corpus, sounds, speed, favour), self.trainer.strategy
        key = strategy.broadcast(recipe_key(voices, self.samples, self.config.seed, self.teacher_file))
        folder = Path(self.config.output) / "lessons" / f"{name}_{key}"
        if self.trainer.is_global_zero:
            remove_outdated(folder)
        files = lesson_files(folder, count)

        own = list(files.items())[self.global_rank :: self.trainer.world_size]
        if missing := [(file, part) for file, part in own if not file.exists()]:
            encoder = teacher.Teacher(self.teacher_file).to(strategy.root_device)
            folder.mkdir(parents=True, exist_ok=True)
            is_shown = self.config.progress and self.trainer.is_global_zero
            for file, part in progress_bar(missing, unit=f" files of {name} voices", shown=is_shown):
                seed = f"{self.config.seed} {name} {part.start}"
                write_lessons(file, teach(voices, len(part), self.samples, self._analyse, encoder, seed))
        strategy.barrier()
        return StoredLessons(list(files))

    def _analyse(self, sounds: Tensor) -> Tensor:
        return self.model.channels.power(sounds.to(self.model.memory))[:, :-1:STRIDE].cpu()

    def _standardise(self) -> None:
        """The targets lie on the embeddings' principal axes, without their mean, so strangers have a cosine near 0."""
        embeddings = torch.cat([part.embeddings for part in self.lessons.parts])
        variances, axes = torch.linalg.eigh(embeddings.T.cov())
        axes = axes / variances.clamp(min=1e-3 * float(variances[-1])) ** _WHITENING
        # A resumed run gets its own back, since other lessons would turn the axes.
        self.register_buffer("centre", embeddings.mean(0))
        self.register_buffer("axes", axes[:, -self.model.channels.voiceprint.size :].clone())

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[Stretches]:
        return RandomStretches(  # type: ignore[return-value]
            self.validation_lessons if validating else self.lessons,
            self.surroundings,
            self.model.channels.frequencies.cpu(),
            self.settings.batch_size,
            Augmentation(**plain(self.settings.augmentation)),
            self.config.seed,
        )

    def training_step(self, batch: Stretches, index: int) -> Tensor:
        cosine, contrast, _ = self._agreement(batch)
        self.log_dict({"train/cosine": cosine, "train/contrast": contrast}, prog_bar=True)
        return contrast - _TEACHER_WEIGHT * cosine

    def gain(self, batch: Stretches) -> Tensor:
        cosine, _, recognised = self._agreement(batch)
        return recognised.where(cosine.isfinite(), torch.nan)  # or a run that has diverged would pass

    def show(self, batch: Any) -> None:
        """A voiceprint has no picture."""

    def _agreement(self, batch: Stretches) -> Agreement:
        network = self.model.channels.voiceprint
        vectors = network.of_heard(batch.power.flatten(0, 1)).view(*batch.voices.shape, WINDOW, network.size)
        return agreement(vectors.float().sum(3), batch.voices, self._targets(batch.embeddings))

    @full_precision
    def _targets(self, embeddings: Tensor) -> Tensor:
        return nn.functional.normalize((embeddings - self.centre) @ self.axes)
