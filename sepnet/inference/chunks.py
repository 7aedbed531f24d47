"""Run a separator on audio of any rate and length."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet import limits
from sepnet.data.resampling import resample, windows
from sepnet.errors import require, require_count
from sepnet.inference.high_band import add_treble
from sepnet.inference.roster import Roster
from sepnet.models import Separation, Separator

CHUNK, OVERLAP, SLACK = 10, 1, 3  # seconds; the last chunk may be longer by the slack
_SAFE_PEAKS = (1e-6, 1e6)  # outside them, squares leave the range of float32

Cues = Callable[[int, int], dict[str, Tensor]]


class Piece(NamedTuple):
    """One chunk's outcome.

    Attributes:
        sources: the next finished stretch, (place, channel, time). Later pieces may have more places.
        mixture, result: the chunk, and the model's own result for it.
        places: where each source of that result went.
    """

    sources: Tensor
    mixture: Tensor
    result: Separation
    places: list[int]


def separate(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Tensor:
    """(channel, time) at any rate and length -> (source, channel, time) at that rate.

    `cues` are the side signals that the model takes, (..., time) and aligned with the audio.
    """
    audio = torch.as_tensor(audio)
    require(audio.ndim == 2, f"audio must be (channel, time), not of shape {tuple(audio.shape)}")
    require_count(1, sample_rate=sample_rate)
    limits.check_audio("audio, as (channel, time)", audio.shape[1], audio.shape[0], sample_rate)
    for name, cue in cues.items():
        require(cue.shape[-1] == audio.shape[1], f"{name} has {cue.shape[-1]} samples, and the audio {audio.shape[1]}")

    def cut(start: int, stop: int) -> dict[str, Tensor]:
        return {name: torch.as_tensor(cue)[..., start:stop] for name, cue in cues.items()}

    parts = [piece.sources for piece in separate_blocks(model, [audio], sample_rate, cut if cues else None)]
    return torch.cat([_with_places(part, len(parts[-1])) for part in parts], -1)


def separate_blocks(
    model: Separator, blocks: Iterable[Tensor], sample_rate: int, cues: Cues | None = None
) -> Iterator[Piece]:
    """Separate a stream of (channel, time) blocks in chunks that fade into each other."""
    require(isinstance(model, Separator), f"{type(model).__name__} does not separate; use `sepnet segment`")
    roster, overlap = Roster(model, sample_rate, keep_order=cues is not None), OVERLAP * sample_rate
    start, tail = 0, None
    for chunk, is_last in windows(blocks, CHUNK * sample_rate, overlap, SLACK * sample_rate):
        result = separate_piece(model, chunk, sample_rate, **(cues(start, start + chunk.shape[1]) if cues else {}))
        places = roster.places(result, tail)
        sources = chunk.new_zeros(max(max(places) + 1, 0 if tail is None else len(tail)), *chunk.shape)
        sources[places] = result.sources[0]
        if tail is not None:
            fade = torch.linspace(0, torch.pi / 2, overlap).to(chunk).sin().square()
            sources[..., :overlap] = _with_places(tail, len(sources)).lerp(sources[..., :overlap], fade)
        yield Piece(sources if is_last else sources[..., :-overlap], chunk, result, places)
        start, tail = start + chunk.shape[1] - overlap, sources[..., -overlap:].clone()
        del result, sources  # at high rates, too large to hold through the next chunk


@torch.no_grad()
def separate_piece(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Separation:
    """One call of the model, as a batch of one whose sources are at the audio's rate and on its device."""
    model.check_input(audio[None])
    peak = float(audio.abs().max())
    scale = peak if 0 < peak < float("inf") and not _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1] else 1.0
    scaled = (audio.double() / scale).float() if scale != 1 else audio.float()
    # Without offsets, or the resampler's zero padding would put a step at each end.
    offset = scaled.mean(-1, keepdim=True)
    prepared = {name: for_model(model, cue - cue.mean(-1, True), sample_rate)[None] for name, cue in cues.items()}
    result = model(for_model(model, scaled - offset, sample_rate)[None], **prepared)

    sources = resample(result.sources.to(scaled), model.sample_rate, sample_rate)
    sources = nn.functional.pad(sources, (0, audio.shape[-1] - sources.shape[-1])).add_(offset / sources.shape[1])
    if sample_rate != model.sample_rate:
        add_treble(sources, scaled[None], sample_rate, model.sample_rate)
    return replace(result, sources=(sources.double() * scale if scale != 1 else sources).to(audio.dtype))


def for_model(model: Separator, signal: Tensor, sample_rate: int) -> Tensor:
    return resample(signal.to(model.device, torch.float32), sample_rate, model.sample_rate)


def _with_places(sources: Tensor, count: int) -> Tensor:
    return nn.functional.pad(sources, (0, 0, 0, 0, 0, count - len(sources)))
