"""Score files that any tool has separated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sepnet.data.audio import read_audio, resample
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.corpora.separated import Separated
from sepnet.data.corpora.source_names import is_numbered
from sepnet.evaluation.examples import SHOWN_SECONDS
from sepnet.evaluation.known_mixture import SYSTEMS, Trial, score_outputs
from sepnet.inference.single_call import separate_chunk
from sepnet.metrics import assign
from sepnet.metrics.scoring import Scores
from sepnet.metrics.signals import is_silent
from sepnet.models import Oracle
from sepnet.report.figures import Example, mask_views, source_names
from sepnet.validation.errors import SepnetError, require

_CLEARLY_BETTER = 1.5  # times the correlation with no delay
_CANCELLED = 0.1  # of the channels' power
_SEARCHED = 1 << 20  # samples in which a delay is looked for


@dataclass
class Given:
    """One mixture's sound at the rate, length and channels of its references; signals are (source, channel, time).

    Attributes:
        estimates, files: in the order of the references.
        notes: what had to be changed, or looks wrong.
    """

    references: Tensor
    estimates: Tensor
    mixture: Tensor | None
    sample_rate: int
    files: list[Path]
    notes: list[str]

    @classmethod
    def read(cls, separated: Separated) -> "Given":
        require(separated.estimates, "there is no estimate of this mixture")
        sounds = {file: read_audio(file) for file in separated.files}
        first, rate = sounds[separated.references[0]]
        length = max(round(sounds[file][0].shape[1] * rate / sounds[file][1]) for file in separated.references)
        count, notes = len(separated.references), []
        if len(separated.estimates) == 1 < count == len(sounds[separated.estimates[0]][0]) and len(first) == 1:
            notes.append(f"the channels of {separated.estimates[0].name} were taken for its sources")
            held = {separated.estimates[0]}
        else:
            held = set()
        is_mono = len({len(audio) for file, (audio, _) in sounds.items() if file not in held}) > 1
        notes += ["the files differ in their channels, so each was mixed to one"] * is_mono

        mixes = _mixes([sounds[file][0] for file in separated.references]) if is_mono else {}

        def fitted(file: Path) -> Tensor:
            audio, own = sounds[file]
            if is_mono and file not in held:
                audio = (mixes if len(audio) in mixes else _mixes([audio]))[len(audio)] @ audio
            audio = resample(audio, own, rate)
            notes.extend([f"{file.name} was resampled from {own} to {rate} Hz"] * (own != rate))
            if abs(excess := audio.shape[1] - length) > (own != rate):
                notes.append(f"{file.name} was {'cut' if excess > 0 else 'padded'} by {abs(excess) / rate:.4g} s")
            return nn.functional.pad(audio, (0, -excess))

        references = torch.stack([fitted(file) for file in separated.references])
        estimates = torch.stack([fitted(file) for file in separated.estimates])
        estimates, files = (
            (estimates.transpose(0, 1), separated.estimates * count) if held else (estimates, separated.estimates)
        )
        mixture = fitted(separated.mixture) if separated.mixture else None
        if named := separated.by_name():  # a reference with no estimate gets silence, which `score_given` leaves out
            order = [files.index(file) if file else len(files) for file in named]
            estimates, files = torch.cat([estimates, torch.zeros_like(estimates[:1])]), (*files, Path())
            notes += _unlike_rests(separated, named)
        else:
            is_mute = is_silent(estimates).all(1).tolist()  # or a tool would gain by writing zeros where it fails
            kept = [number for number, mute in enumerate(is_mute) if not mute or all(is_mute)]
            estimates, files = estimates[kept], tuple(files[number] for number in kept)
            notes += [f"{len(kept)} estimates with sound had to serve {count} references"] * (len(kept) < count)
            notes += [f"the best {count} of {len(kept)} estimates were taken"] * (len(kept) > count)
            order = assign(estimates, references)
            notes += _overridden_names(separated, [files[index] for index in order])
        for index, reference in zip(order, references, strict=True):
            if lag := _lag(estimates[index], reference):
                when = "late" if lag > 0 else "early"
                notes.append(f"{files[index].name} is {abs(lag)} samples {when}, which lowers its scores")
        return cls(references, estimates[order], mixture, rate, [files[index] for index in order], notes)

    def known(self) -> Mixture:
        """What the references leave unexplained of the mixture counts as noise."""
        assert self.mixture is not None
        rest = self.mixture - self.references.sum(0)
        parts = (
            torch.cat([self.references, rest[None]]) if rest.norm() > 0.01 * self.mixture.norm() else self.references
        )
        return Mixture(parts, self.sample_rate, [], len(self.references))

    def example(self) -> Example:
        """The masks are those that the estimates amount to."""
        rate, oracle = self.sample_rate, Oracle(self.sample_rate, "ratio")
        estimates, references = (sound[..., : SHOWN_SECONDS * rate] for sound in (self.estimates, self.references))
        audio = references.sum(0) if self.mixture is None else self.mixture[:, : SHOWN_SECONDS * rate]
        names = source_names([], len(references))
        own, ideal = (
            mask_views(oracle, separate_chunk(oracle, audio, rate, references=parts), names)
            for parts in (estimates, references)
        )
        return Example(
            audio, rate, dict(zip(names, estimates, strict=True)), own, ideal, dict(zip(names, references, strict=True))
        )


def score_given(separated: Separated, metrics: Sequence[str]) -> list[dict[str, Any]]:
    """A row for each reference. Where files cannot be read, the scores are missing and say why."""
    rows = [
        {"source": number, "label": separated.label(file), "file": str(file), "snr": None, "estimate": "", "notes": ""}
        for number, file in enumerate(separated.references, 1)
    ]
    try:
        given = Given.read(separated)
    except SepnetError as error:
        return [row | {system: vars(Scores.missing(metrics, str(error))) for system in SYSTEMS} for row in rows]
    outputs = {"model": given.estimates}
    parts = given.references
    if given.mixture is not None:
        parts = given.known().references
        outputs["mixture"] = given.mixture.expand_as(given.references)
        outputs["oracle"] = Trial(Oracle(given.sample_rate), given.known()).estimates()
    scores = score_outputs(outputs, parts, given.mixture, given.sample_rate, metrics)
    missing = {system: vars(Scores.missing(metrics, "there is no estimate of this source")) for system in SYSTEMS}
    return [
        row | ({"estimate": str(file), "notes": "; ".join(given.notes), **own} if file != Path() else missing)
        for row, file, own in zip(rows, given.files, scores, strict=True)
    ]


def _mixes(sounds: list[Tensor]) -> dict[int, Tensor]:
    """For each number of channels, the weights that make one, (1, channel). A mixture's files must share them.

    It is the mean, as a tool that wrote one channel will have taken it. Where a sound would cancel in that, it is the
    channel that keeps most of them all.
    """
    mixes = {}
    for channels in {len(sound) for sound in sounds}:
        weights = torch.cat([torch.full((1, channels), 1 / channels), torch.eye(channels)])
        kept = [(weights @ own).square().mean(1) / own.square().mean() for own in sounds if len(own) == channels]
        least = torch.stack(kept).nan_to_num(1.0).amin(0)
        mixes[channels] = weights[0 if least[0] > _CANCELLED else least.argmax(), None]
    return mixes


def _unlike_rests(separated: Separated, named: list[Path | None]) -> list[str]:
    """`other` holds whatever the other stems leave."""
    have_same_stems = None not in named and len(named) == len(separated.estimates)
    has_rest = any(file and separated.source(file) == "other" for file in named)
    return ["the two sides have different stems, so 'other' may hold different sounds"] * (
        has_rest and not have_same_stems
    )


def _overridden_names(separated: Separated, chosen: list[Path]) -> list[str]:
    """Notes on the references whose namesake was passed over for an estimate that fits better."""
    return [
        f"{own.name} fits {reference.name} better than its namesake does, and was taken for it"
        for reference, namesake, own in zip(separated.references, separated.namesakes(), chosen, strict=True)
        if namesake and namesake != own and not is_numbered(separated.label(reference))
    ]


def _lag(estimate: Tensor, reference: Tensor) -> int:
    """Samples by which the estimate is late, where that is clear; codecs and causal tools add some."""
    size = 2 * min(reference.shape[1], _SEARCHED)
    spectra = [torch.fft.rfft(signal[:, : size // 2].double(), size) for signal in (estimate, reference)]
    correlation = torch.fft.irfft((spectra[0] * spectra[1].conj()).sum(0), size).abs()
    reach = size // 2 - 1
    near = correlation.roll(reach)[: 2 * reach + 1]
    is_related = near.max() > 0.5 * estimate[:, : size // 2].norm() * reference[:, : size // 2].norm()
    return int(near.argmax()) - reach if is_related and near.max() > _CLEARLY_BETTER * near[reach] else 0
