"""Files may be named like the sources of one mixture and be something else. Their lengths and their sound decide."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from sepnet.data.audio import read_audio
from sepnet.data.corpora import source_names
from sepnet.data.corpora.separated import ONLY, Separated
from sepnet.data.corpora.separated_layouts import duration_of
from sepnet.frontend.level import mono
from sepnet.validation.errors import SepnetError

_COMPARED_RATE = 8000  # Hz
_CLEARLY_ALIKE, _UNRELATED = 0.3, 0.1  # correlations
_POOR_TRY = 0.45  # the correlation at an SI-SDR of -6 dB
_LATEST = 800  # samples, 0.1 s, by which a tool may be late or early
_TIE = 0.01  # between two correlations


def as_clips(pair: Separated) -> list[Separated]:
    """clip_1 and clip_2 of one length may be two clips or the sources of one mixture. They are sources if the mixture
    is there, or if an estimate is clearly another number's. Files that each have a length of their own are clips."""
    if pair.mixture or len(pair.references) < 2:
        return [pair]
    is_numbered = pair.name != ONLY and all(pair.source(file).isdecimal() for file in pair.files)
    if not (is_numbered or _have_own_lengths(pair)) or _is_reordered(pair):
        return [pair]
    folder = "".join(pair.name.rpartition("/")[:2])
    return [
        Separated(
            folder + source_names.without_tag(file.stem) if is_numbered else str(Path(pair.name, pair.label(file))),
            tuple(own for own in pair.estimates if pair.source(own) == pair.source(file)),
            (file,),
            None,
        )
        for file in pair.references
    ]


def _have_own_lengths(pair: Separated) -> bool:
    """Whether the estimates are as long as their namesakes, and the references differ in length."""
    if set(pair.namesakes()) - {None} != set(pair.estimates) or not pair.estimates:
        return False
    lengths = [duration_of(file) for file in pair.references]
    namesakes = zip(pair.namesakes(), lengths, strict=True)
    return len(set(lengths) - {None}) > 1 and all(duration_of(own) == length for own, length in namesakes if own)


def as_versions(pair: Separated) -> list[Separated]:
    """talk_0dB and talk_10dB are two tries at the lone reference talk, and each gets its score."""
    if len(pair.references) > 1 or len(pair.estimates) < 2:
        return [pair]
    have_endings = all(pair.label(file) not in (file.stem, file.parent.name) for file in pair.estimates)
    labels = [pair.label(file) for file in pair.estimates]
    if not have_endings or any(map(source_names.is_numbered, labels)) or any(map(source_names.is_stem, labels)):
        return [pair]
    likenesses = _likenesses(pair.estimates, pair.references, _LATEST)
    if likenesses is None or likenesses.min() < _POOR_TRY:  # then they are its sources, such as talk_A and talk_B
        return [pair]
    return [replace(pair, name=str(Path(pair.name).with_name(file.stem)), estimates=(file,)) for file in pair.estimates]


def _is_reordered(pair: Separated) -> bool:
    if (likenesses := _likenesses(pair.estimates, pair.references)) is None:
        return False
    is_namesake = torch.tensor([[pair.source(a) == pair.source(b) for b in pair.references] for a in pair.estimates])
    to_beat = ((likenesses * is_namesake).amax(1) + _TIE).clamp(min=_CLEARLY_ALIKE)
    return bool((likenesses.amax(1) > to_beat).any())


def could_hold(mixture: Path, sources: Sequence[Path]) -> bool:
    """A file may only be named like a mixture, as final_mix.wav is, or intro.wav beside intro_music.wav."""
    likenesses = _likenesses([mixture], sources)
    return bool(sources) and (likenesses is None or bool(likenesses.max() > _UNRELATED))


def _likenesses(files: Sequence[Path], others: Sequence[Path], reach: int = 0) -> Tensor | None:
    """The size of their correlations at the best lag within `reach`, (file, other).

    None if there are none, or a file cannot be read.
    """
    if not files or not others:
        return None
    try:
        sounds = [mono(read_audio(file, _COMPARED_RATE)[0]) for file in (*files, *others)]
    except SepnetError:  # its scores will say what is wrong
        return None
    length = min(map(len, sounds))
    at_unit_norm = nn.functional.normalize(torch.stack([sound[:length] for sound in sounds]))
    size = length + 2 * reach
    first, second = torch.fft.rfft(at_unit_norm, size).split([len(files), len(others)])
    correlations = torch.fft.irfft(first[:, None] * second.conj(), size)
    return correlations.roll(reach, -1)[..., : 2 * reach + 1].abs().amax(-1)
