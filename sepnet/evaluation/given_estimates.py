"""Score files that any tool has separated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepnet.data.corpora.mixture import Mixture
from sepnet.data.corpora.separated import Separated
from sepnet.data.corpora.source_names import is_numbered
from sepnet.evaluation.examples import SHOWN_SECONDS
from sepnet.evaluation.known_mixture import SYSTEMS, Trial, score_outputs
from sepnet.evaluation.mixture_sounds import MixtureSounds
from sepnet.frontend.level import is_silent
from sepnet.inference.single_call import separate_chunk
from sepnet.metrics import assign
from sepnet.metrics.scoring import Scores
from sepnet.models import Oracle
from sepnet.report.figures import Example, mask_views, source_names
from sepnet.validation.errors import SepnetError, require

_CLEARLY_BETTER = 1.5  # times the correlation with no delay
_SEARCHED = 1 << 20  # samples in which a delay is looked for


@dataclass
class Given:
    """One mixture's sound at the rate, length and channels of its references; signals are (source, channel, time).

    Attributes:
        estimates, files: in the order of the references; the file is None where there is no estimate.
        notes: what had to be changed, or looks wrong.
    """

    references: Tensor
    estimates: Tensor
    mixture: Tensor | None
    sample_rate: int
    files: list[Path | None]
    notes: list[str]

    @classmethod
    def read(cls, separated: Separated) -> "Given":
        require(separated.estimates, "there is no estimate of this mixture")
        sounds = MixtureSounds(separated)
        references = torch.stack([sounds.conformed(file) for file in separated.references])
        estimates = torch.stack([sounds.conformed(file) for file in separated.estimates])
        mixture = sounds.conformed(separated.mixture) if separated.mixture else None
        files, notes = separated.estimates, sounds.notes
        if sounds.holds_all:
            estimates, files = estimates.transpose(0, 1), files * len(references)

        if named := separated.by_name():
            order = [files.index(file) if file else None for file in named]
            notes += _unlike_rests(separated, named)
        else:
            order = [*_by_fit(estimates, references, notes)]
            notes += _overridden_names(separated, [files[index] for index in order if index is not None])
        # A reference with no estimate gets silence, which `score_given` leaves out.
        chosen = torch.stack([torch.zeros_like(estimates[0]) if index is None else estimates[index] for index in order])
        chosen_files = [None if index is None else files[index] for index in order]
        for file, estimate, reference in zip(chosen_files, chosen, references, strict=True):
            if file and (lag := _lag(estimate, reference)):
                when = "late" if lag > 0 else "early"
                notes.append(f"{file.name} is {abs(lag)} samples {when}, which lowers its scores")
        return cls(references, chosen, mixture, sounds.rate, chosen_files, notes)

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
        row | ({"estimate": str(file), "notes": "; ".join(given.notes), **own} if file else missing)
        for row, file, own in zip(rows, given.files, scores, strict=True)
    ]


def _by_fit(estimates: Tensor, references: Tensor, notes: list[str]) -> list[int]:
    """Each reference's estimate. Silent ones are passed over, or a tool would gain by writing zeros where it fails."""
    is_mute = is_silent(estimates).all(1).tolist()
    kept = [number for number, mute in enumerate(is_mute) if not mute or all(is_mute)]
    if len(kept) < len(references):
        notes.append(f"{len(kept)} estimates with sound had to serve {len(references)} references")
    elif len(kept) > len(references):
        notes.append(f"the best {len(references)} of {len(kept)} estimates were taken")
    return [kept[index] for index in assign(estimates[kept], references)]


def _unlike_rests(separated: Separated, named: list[Path | None]) -> list[str]:
    """`other` holds whatever the other stems leave."""
    have_same_stems = None not in named and len(named) == len(separated.estimates)
    has_rest = any(file and separated.source(file) == "other" for file in named)
    if has_rest and not have_same_stems:
        return ["the two sides have different stems, so 'other' may hold different sounds"]
    return []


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
