"""Train an onset model on labelled boundaries, by surrogate gradients through its spikes."""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from sepnet.config.values import as_list, plain
from sepnet.data.audio import read_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.labels.columns import LabelSettings
from sepnet.data.scenes.labelled_clips import Clip, altered, read_clips
from sepnet.frontend.level import mono
from sepnet.metrics import boundary_scores
from sepnet.models import OnsetSegmenter
from sepnet.models.onsets import boundaries
from sepnet.models.onsets.circuit import FRAME
from sepnet.report.figures import onsets_figure
from sepnet.training.gradient_descent import DescentLearner, hold_out_files
from sepnet.validation.errors import require, require_count, require_positive

_PEAK = 2.6  # times the spikes that a boundary needs, wanted at a label; an unsure boundary then still passes
_SETTLING = 0.1  # seconds at the start of an excerpt, in which the circuit has no past and is not judged
_MOST_NOISES = 200
_LEAST_VALIDATED = 12  # recordings, where there are so many


class Heard(NamedTuple):
    """The model's `frames` of a clip, (band, frame), and when its boundaries' spikes are due, in seconds."""

    frames: Tensor
    due: Tensor


class _Excerpts(Sequence):
    """Item `n` is a batch of frames and of the spike densities wanted. Small folders are heard more than their size."""

    def __init__(self, folders: list[list[Heard]], model: OnsetSegmenter, settings: DictConfig, seed: int) -> None:
        self.folders, self.seed, self.batch_size = folders, seed, settings.batch_size
        self.step, self.width = model.step, model.window * model.step / 2
        self.frames = max(round(settings.segment / (FRAME * model.step)), round(3 * _SETTLING / (FRAME * model.step)))

    def __len__(self) -> int:
        return 1 << 62

    def __getitem__(self, index: Any) -> Any:
        chance, weights = random.Random(f"{self.seed} {index}"), [len(clips) ** 0.75 for clips in self.folders]
        pairs = [self._one(chance.choice(f), chance) for f in chance.choices(self.folders, weights, k=self.batch_size)]
        return [torch.stack(parts) for parts in zip(*pairs, strict=True)]

    def _one(self, heard: Heard, chance: random.Random) -> tuple[Tensor, Tensor]:
        start = chance.randint(0, max(0, heard.frames.shape[1] - self.frames))
        frames = heard.frames[:, start : start + self.frames].float()
        frames = nn.functional.pad(frames, (0, self.frames - frames.shape[1]), "replicate")
        times = (start * FRAME + torch.arange(self.frames * FRAME)) * self.step
        never = torch.tensor([torch.inf])
        due = torch.cat([-never, heard.due, never])
        later = torch.searchsorted(due, times)
        distance = torch.minimum(due[later] - times, times - due[later - 1])
        return frames, _PEAK * torch.exp(-0.5 * (distance / self.width).square().clamp(max=60))


class BoundaryLearner(DescentLearner):
    """The loss is the squared error of the spikes' density, the very curve whose peaks are the boundaries."""

    model: OnsetSegmenter
    metric = "validation/f_measure"

    def __init__(self, model: OnsetSegmenter, corpus: Corpus, config: DictConfig) -> None:
        require(model.rule == "peak", "training needs model.rule=peak; start from model=onsets or onsets_speech")
        _check_alterations(config.training.labelled)
        is_new = model.circuit is None
        if is_new:
            model = _rebuilt(model, learned=True, pretrained=False)
        super().__init__(model.requires_grad_(), corpus, config)
        if is_new:  # whatever checkpoint it came from, its circuit has learned nothing yet
            self.learning_rate = self.settings.learning_rate
        self.readout_step = self.settings.get("readout_step", 1.0)
        require_positive(**{"training.readout_step": self.readout_step})
        self.label_settings = LabelSettings(**config.get("labels", {}))
        self.training_corpus, self.validation_corpus = hold_out_files(corpus)
        self.validation_clips = self._validation_clips()

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[Any]:
        if validating:
            return [self._hear(clip) for clip in self.validation_clips]
        chance, rate = random.Random(self.config.seed), self.model.sample_rate
        augmentation = plain(self.settings.labelled)
        copies, step = augmentation.pop("copies"), -(-len(self.noises) // _MOST_NOISES) or 1
        noises = [mono(read_audio(file, rate)[0]) for file in self.noises[::step]]
        folders: list[list[Heard]] = []
        for files in corpus.values():
            folders.append([])
            for clip in (clip for file in files for clip in read_clips(file, rate, self.label_settings)):
                versions = [clip, *(altered(clip, rate, chance, noises, **augmentation) for _ in range(copies))]
                folders[-1] += map(self._hear, versions)
        return _Excerpts(folders, self.model, self.settings, self.config.seed)

    def validation_batches(self) -> list[Any]:
        return list(self.batches(self.validation_corpus, validating=True))

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        frames, wanted = batch
        errors = boundaries.densities(self._counts(frames), self.model.window).float() / self.model.spikes - wanted
        loss = errors[:, round(_SETTLING / self.model.step) :].square().mean()
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def optimizer_step(self, *arguments: Any, **named: Any) -> None:
        """The read-out adds up 1,728 spike counts that are all positive, so a full step on each moves the maps' current
        by several thresholds. Sparse labels then drive it far under the threshold, where a neuron has no gradient."""
        assert self.model.circuit
        weights = self.model.circuit.readout.weight
        before = weights.detach().clone()
        super().optimizer_step(*arguments, **named)
        with torch.no_grad():
            weights.lerp_(before, 1 - self.readout_step)

    def gain(self, batch: Heard) -> Tensor:
        model, counts = self.model, self._counts(batch.frames[None])[0].cpu()
        found = [step * model.step for step in boundaries.peaks(counts, model.spikes, model.window, model.shortest)]
        return batch.due.new_tensor(boundary_scores(found, batch.due.tolist(), self.config.tolerance)["f_measure"])

    def show(self, batch: Heard) -> None:
        """The rasters, with a line at each label."""
        assert self.board
        maps = self.model.spikes_of(batch.frames[None])
        views = {f"{n[:-1]} map": self.model.view(boundaries.Tally.of(m[0])) for n, m in maps._asdict().items()}
        figure = onsets_figure(views, (batch.due - self.model.delay).tolist())
        self.board.add_figure("validation/spikes_and_labels", figure, self.global_step)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        unlearned = _rebuilt(self.model, learned=False)
        pairs = [
            (unlearned(clip.sound[None, None]).boundaries[0], clip.times.tolist()) for clip in self.validation_clips
        ]
        before = fmean(boundary_scores(*pair, self.config.tolerance)["f_measure"] for pair in pairs)
        if self.trainer.is_global_zero and 0 <= self.best < before:
            logging.getLogger("sepnet").warning(
                "sepnet: the trained model validates at F %.2f, but the untrained one at %.2f; "
                "give it more labels or more steps", self.best, before,
            )  # fmt: skip

    def _validation_clips(self) -> list[Clip]:
        """The first clip with a label of some recordings, since F is zero without one, however good the model."""
        wanted = max(self.settings.validation_batches, _LEAST_VALIDATED)
        held = [file for own in self.validation_corpus.values() for file in own]
        clips = list(self._labelled_clips(held[:: -(-len(held) // wanted)]))
        clips = clips or list(islice(self._labelled_clips(chain(*self.corpus.values())), wanted))
        require(clips, f"{self.config.data.root}: every label file is empty")
        return clips

    def _labelled_clips(self, files: Iterable[Path]) -> Iterator[Clip]:
        for file in files:
            clips = read_clips(file, self.model.sample_rate, self.label_settings)
            yield from islice((clip for clip in clips if len(clip.times)), 1)

    def _validated_on(self) -> dict[str, Any]:
        labels = plain(self.config.get("labels"))
        return {"tolerance": self.config.tolerance, "labels": labels, "batches": self.settings.validation_batches}

    @torch.no_grad()
    def _hear(self, clip: Clip) -> Heard:
        """The cochlea does not learn, so each clip passes it once. Half precision keeps an hour in 50 MB."""
        model = self.model
        frames = model.frames(clip.sound[None, None].to(model.device))[0]
        count = max(1, len(clip.sound) // (FRAME * model.bank.hop_length))
        # As in `flush`, each band keeps its last level until the last spikes have come.
        frames = nn.functional.pad(frames[:, :count], (0, round(model.delay / (FRAME * model.step))), "replicate")
        return Heard(frames.half().cpu(), clip.times.sort().values + model.delay)

    def _counts(self, frames: Tensor) -> Tensor:
        maps = self.model.spikes_of(frames)
        return maps.onsets.sum(1) + self.model.offset_weight * maps.offsets.sum(1)


def _rebuilt(model: OnsetSegmenter, **changes: Any) -> OnsetSegmenter:
    return type(model)(**model.settings | changes)


def _check_alterations(settings: DictConfig) -> None:
    require_count(0, **{"training.labelled.copies": settings.copies})
    require(0 <= settings.speed <= 0.5, f"training.labelled.speed must be a share up to 0.5, not {settings.speed}")
    require(0 <= settings.alone <= 1, f"training.labelled.alone must be a share, not {settings.alone}")
    require(len(as_list(settings.snr)) == 2, f"training.labelled.snr must be [low, high] in dB, not {settings.snr}")
