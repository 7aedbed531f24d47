"""Teach the voiceprint network to say of a short, noisy, masked stretch what its teacher says of the clean speech."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from sepnet.config.values import plain
from sepnet.data.corpora.from_config import room_files
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes.backgrounds import favoured
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.utterances import Utterances
from sepnet.data.scenes.voice_changes import RandomVoiceChanges, VoiceChanges
from sepnet.models.coherence import LearnedCoherence
from sepnet.runtime.precision import full_precision
from sepnet.store.checkpoint import read_plain, write_plain
from sepnet.training import teacher
from sepnet.training.gradient_descent import DescentLearner, hold_out

_LABELS_FILE = "teacher.pt"
_SHARPNESS = 12.0  # of the softmax over the cosines with all talkers
_CONTRAST_WEIGHT = 0.1  # of that softmax's cross-entropy, beside the cosine with the teacher's voiceprint
_WITH_RIVAL, _RIVAL_LEVELS = 0.35, (-12.0, 3.0)  # the share of stretches that another talker overlaps, and by what dB
_NOISY = 0.6  # of the stretches
_MASK_ERROR, _MASK_GRAIN = 1.5, 8  # the spread of a mask's log odds, and the cells each way that share an error


class VoiceprintLearner(DescentLearner):
    """It leaves the rest of the model alone. The teacher's labels are kept in the output folder for `--resume`."""

    model: LearnedCoherence
    metric = "validation/cosine"
    targets: Tensor
    voices: Tensor
    talkers: Tensor

    def __init__(self, model: LearnedCoherence, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        model.requires_grad_(False)
        model.channels.voiceprint.requires_grad_()
        model.remember(torch.zeros_like(model.memory))  # a voiceprint from other weights would mean nothing
        model.labels = []
        self.training_corpus, self.validation_corpus = hold_out(corpus, 2)
        self.utterances = Utterances(corpus, model.sample_rate)

    def prepare_data(self) -> None:
        path = Path(self.config.output) / _LABELS_FILE
        if not (self.config.resume and path.exists()):
            with self.trainer.precision_plugin.forward_context():
                write_plain(path, {"labels": teacher.label(self.utterances, self.trainer.strategy.root_device)})

    def setup(self, stage: str) -> None:
        labels = read_plain(Path(self.config.output) / _LABELS_FILE)["labels"]
        talkers = torch.tensor(self.utterances.talkers)
        targets, voices = _targets(labels, talkers, self.model.channels.voiceprint.size)
        for name, values in {"targets": targets, "voices": voices, "talkers": talkers}.items():
            self.register_buffer(name, values, persistent=False)

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[VoiceChanges]:
        settings, favour = self.settings, plain(self.settings.favour)
        weights = [
            (name in corpus) * favoured(name, favour) / len(files) ** 0.5
            for name, files in self.corpus.items()
            for _ in files
        ]
        weights += [0.0 if validating else sum(weights) / len(weights) / 2] * (len(self.utterances) - len(weights))
        return RandomVoiceChanges(  # type: ignore[return-value]
            self.utterances,
            weights,
            self.noises,
            room_files(self.config.data),
            round(settings.segment * self.model.sample_rate),
            settings.batch_size,
            Augmentation(**plain(settings.augmentation)),
            self.config.seed,
        )

    def training_step(self, batch: VoiceChanges, index: int) -> Tensor:
        cosine, contrast = self._agreement(self._voiceprints(batch), batch)
        self.log("train/cosine", cosine, prog_bar=True)
        self.log("train/contrast", contrast)
        return _CONTRAST_WEIGHT * contrast - cosine

    def gain(self, batch: VoiceChanges) -> Tensor:
        return self._agreement(self._voiceprints(batch), batch)[0]

    def show(self, batch: Any) -> None:
        """A voiceprint has no picture."""

    def _voiceprints(self, batch: VoiceChanges) -> Tensor:
        """Of the two parts of each stretch, (stretch, 2, size)."""
        channels, generator = self.model.channels, torch.Generator(self.device).manual_seed(batch.seed)
        with torch.autocast(self.device.type, enabled=False):
            speech, backgrounds = channels.power(batch.speech), channels.power(batch.backgrounds)
        vectors = channels.voiceprint(_as_separated(speech, backgrounds, self.settings.augmentation.snr, generator))
        is_second = (torch.linspace(0, 1, vectors.shape[1], device=self.device) > batch.changes[:, None])[..., None]
        return torch.stack([(vectors * ~is_second).sum(1), (vectors * is_second).sum(1)], 1)

    @full_precision
    def _agreement(self, prints: Tensor, batch: VoiceChanges) -> tuple[Tensor, Tensor]:
        """The mean cosine with the teacher, and the cross-entropy of which talker at which speed each part is."""
        prints = nn.functional.normalize(prints, dim=-1)
        lengths = torch.stack([batch.changes, 1 - batch.changes], 1)
        cosines = (prints * self.targets[batch.utterances, batch.speeds]).sum(-1)
        wanted = self.talkers[batch.utterances] * self.voices.shape[1] + batch.speeds
        log_odds = _SHARPNESS * prints @ self.voices.flatten(0, 1).T
        errors = -log_odds.log_softmax(-1).take_along_dim(wanted[..., None], -1)[..., 0]
        return (lengths * cosines).sum(1).mean(), (lengths * errors).sum(1).mean()


def _targets(labels: Tensor, talkers: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The labels on their principal axes: each utterance's, drawn towards its talker's, and each talker's.

    Without their mean, two strangers' voiceprints have a cosine near zero.
    """
    centred = labels - labels.mean((0, 1))
    axes = torch.linalg.eigh(centred.flatten(0, 1).T @ centred.flatten(0, 1)).eigenvectors[:, -size:]
    own = nn.functional.normalize(centred @ axes, dim=-1)  # (utterance, speed, size)
    voices = nn.functional.normalize(
        own.new_zeros(int(talkers[-1]) + 1, *own.shape[1:]).index_add(0, talkers, own), dim=-1
    )
    return nn.functional.normalize(own + voices[talkers], dim=-1), voices


def _as_separated(speech: Tensor, backgrounds: Tensor, snr: Sequence[float], generator: torch.Generator) -> Tensor:
    """The power of the speech, (stretch, frame, band), among rivals and noises, and then through a flawed mask."""
    size, frames, bands = speech.shape

    def uniform(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(size, 1, 1, generator=generator, device=speech.device)

    rival = speech.roll(1, 0) * (uniform(0, 1) < _WITH_RIVAL) * 10 ** (uniform(*_RIVAL_LEVELS) / 10)
    noise = backgrounds[torch.arange(size, device=speech.device) % len(backgrounds)]
    rest = rival + noise * (uniform(0, 1) < _NOISY) * 10 ** (-uniform(*snr) / 10)
    errors = torch.randn(
        size, 1, frames // _MASK_GRAIN + 1, bands // _MASK_GRAIN, generator=generator, device=speech.device
    )
    errors = _MASK_ERROR * nn.functional.interpolate(errors, (frames, bands), mode="bilinear")[:, 0]
    mask = (uniform(0.3, 1) * ((speech + 1e-12) / (rest + 1e-12)).log() + errors).sigmoid()
    return mask.square() * (speech + rest)
