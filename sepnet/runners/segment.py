"""`sepnet segment`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

from sepnet.data.audio import open_audio
from sepnet.data.files import write_text
from sepnet.data.labels import write_audacity, write_textgrid
from sepnet.data.resampling import resample_blocks, windows
from sepnet.errors import SepnetError
from sepnet.models import OnsetSegmenter, View
from sepnet.models.onsets import Segment, Tally
from sepnet.models.onsets.boundaries import BAND_POOL
from sepnet.report.figures import onsets_figure, save_figure, spectrogram
from sepnet.runners.batch import find_inputs, for_each_input
from sepnet.runners.setup import pick_device, ready_model, record_config

_PRODUCTS = ("onsets.png", "segments.txt", "segments.TextGrid", "onsets.txt")
_PIECE = 12  # seconds fed at once; the picture shows the first piece


@dataclass
class Segmented:
    """A recording's segments, and pictures of its start."""

    segments: list[Segment]
    duration: float
    views: dict[str, View]

    @property
    def times(self) -> list[float]:
        return [segment.start for segment in self.segments]


def run(config: DictConfig) -> None:
    files, model = find_inputs(config), ready_model(config).to(pick_device(config.device))
    if not isinstance(model, OnsetSegmenter):
        raise SepnetError(f"{type(model).__name__} does not segment; use model=onsets, or `sepnet separate`")
    record_config(config, model)
    done, failure = for_each_input(
        config, files, _PRODUCTS, lambda file, folder: write(segment_file(model, file), folder)
    )
    if done and config.progress:
        print(f"Segmented {len(done)} of {len(files)}; see {config.output}")
    if failure:
        raise failure


def segment_file(model: OnsetSegmenter, path: Path) -> Segmented:
    with open_audio(path) as file:
        return segment_blocks(model, file.blocks(), file.sample_rate, file.length)


@torch.no_grad()
def segment_blocks(model: OnsetSegmenter, blocks: Iterable[Tensor], sample_rate: int, length: int) -> Segmented:
    """Segment `length` samples that arrive in blocks of (channel, time)."""
    resampled = resample_blocks(blocks, sample_rate, model.sample_rate)
    # Allocated once: small tensors kept between large passing ones fragment the heap, by a gigabyte an hour.
    room = math.ceil(length / sample_rate / model.step) + 1
    whole = Tally(torch.zeros(room), torch.zeros(len(model.gains), room // BAND_POOL + 1, dtype=torch.bool))
    state, done = None, 0
    views: dict[str, View] = {}
    for piece, is_last in windows(resampled, _PIECE * model.sample_rate, 0):
        maps, state = model.feed(piece[None].to(model.device), state, last=is_last)
        counts, bands = model.tally(maps)
        whole.counts[done : done + len(counts)] = counts
        whole.bands[:, done // BAND_POOL :][:, : bands.shape[1]] = bands
        done += len(counts)
        views = views or {
            "spectrogram": spectrogram(piece, model.sample_rate),
            "onset map": model.view(Tally.of(maps.onsets[0])),
            "offset map": model.view(Tally.of(maps.offsets[0])),
        }
    return Segmented(
        model.segments(whole._replace(counts=whole.counts[:done]), length / sample_rate), length / sample_rate, views
    )


def write(result: Segmented, folder: Path) -> None:
    intervals = [(segment.start, segment.end, segment.describe_bands()) for segment in result.segments]
    write_text(folder / "onsets.txt", "".join(f"{time:.4f}\n" for time in result.times))
    write_audacity(folder / "segments.txt", intervals)
    write_textgrid(folder / "segments.TextGrid", intervals, result.duration)
    save_figure(onsets_figure(result.views, result.times), folder / "onsets.png")
