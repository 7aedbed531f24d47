"""Segment a recording of any length, a piece at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import open_audio
from sepnet.data.audio.resampling import resample_blocks
from sepnet.data.audio.windowing import windows
from sepnet.models import OnsetSegmenter, View
from sepnet.models.onsets import Segment, Tally
from sepnet.models.onsets.boundaries import BAND_POOL

_PIECE = 12  # seconds fed at once; the picture shows the first piece


@dataclass
class Segmented:
    """A recording's segments, the spike maps of its start, and that stretch of sound as (channel, time)."""

    segments: list[Segment]
    duration: float
    views: dict[str, View]
    opening: Tensor
    sample_rate: int

    @property
    def times(self) -> list[float]:
        return [segment.start for segment in self.segments]


def segment_file(model: OnsetSegmenter, path: Path, track: int | None = None) -> Segmented:
    with open_audio(path, track) as file:
        return segment_blocks(model, file.blocks(), file.sample_rate, file.length)


@torch.no_grad()
def segment_blocks(model: OnsetSegmenter, blocks: Iterable[Tensor], sample_rate: int, length: int) -> Segmented:
    """Segment `length` samples that arrive in blocks of (channel, time)."""
    resampled = resample_blocks(
        blocks if sample_rate == model.sample_rate else _centred(blocks), sample_rate, model.sample_rate
    )
    # Allocated once: small tensors kept between large passing ones fragment the heap, by a gigabyte an hour.
    room = math.ceil((length / sample_rate + model.delay) / model.step) + model.window + 2
    whole = Tally(torch.zeros(room), torch.zeros(len(model.gains), room // BAND_POOL + 1, dtype=torch.bool))
    levels, heard = torch.zeros(room // BAND_POOL + 1, dtype=torch.float64), 0
    column = BAND_POOL * model.bank.hop_length  # samples
    state, opening, done = None, None, 0
    views: dict[str, View] = {}
    for piece, is_last in windows(resampled, round(_PIECE / model.step / BAND_POOL) * column, 0):
        maps, state = model.feed(piece[None].to(model.device), state, last=is_last)
        counts, bands = model.tally(maps.then(model.flush(state)) if is_last else maps)
        own = model.levels(piece)
        levels[heard : heard + len(own)] = own
        heard += len(own)
        whole.counts[done : done + len(counts)] = counts
        whole.bands[:, done // BAND_POOL :][:, : bands.shape[1]] = bands
        done += len(counts)
        opening = piece if opening is None else opening
        views = views or {
            "onset map": model.view(Tally.of(maps.onsets[0])),
            "offset map": model.view(Tally.of(maps.offsets[0])),
        }
    assert opening is not None  # `windows` always yields
    duration = length / sample_rate
    segments = model.segments(whole._replace(counts=whole.counts[:done]), duration, levels[:heard])
    return Segmented(segments, duration, views, opening, model.sample_rate)


def _centred(blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Less the first block's offset, or the resampler's zero padding would put a click at each end."""
    offset = None
    for block in blocks:
        offset = block.mean(-1, keepdim=True) if offset is None else offset
        yield block - offset
