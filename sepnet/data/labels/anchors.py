"""Outside signals to attend to, such as lip opening or an envelope."""

import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sepnet.data.audio import is_audio, read_audio
from sepnet.data.labels.tables import read_numbers
from sepnet.frontend.filterbank import frame_means
from sepnet.frontend.level import mono
from sepnet.validation import limits
from sepnet.validation.conversion import as_floats, as_rate
from sepnet.validation.errors import require, require_positive

_ENVELOPE_HOP = 0.008  # seconds
_SOUND_RATE = 2000  # Hz; an audio file at a lower rate already holds a slow signal
_SLACK = 0.1  # seconds by which an anchor may miss the recording's length


@dataclass
class Anchor:
    """A slow signal: `values` at `times`, in seconds."""

    times: np.ndarray
    values: np.ndarray
    name: str = "the anchor"

    def __post_init__(self) -> None:
        self.times, self.values = _series(f"the times of {self.name}", self.times), _series(self.name, self.values)
        require(len(self.times) == len(self.values), f"{self.name} needs a time for each value")
        require((np.diff(self.times) >= 0).all(), f"the times of {self.name} must ascend")

    @classmethod
    def at_rate(cls, values: Tensor | np.ndarray, rate: float, name: str = "the anchor") -> "Anchor":
        require_positive(anchor_rate=rate)
        series = _series(name, values)
        return cls(np.arange(len(series)) / rate, series, name)

    @classmethod
    def envelope(cls, audio: Tensor, sample_rate: int, name: str = "the anchor") -> "Anchor":
        """The RMS of (channel, time) over 32 ms."""
        audio, sample_rate = torch.atleast_2d(as_floats("audio", audio)), as_rate(sample_rate)
        limits.check_audio(f"{name}, as (channel, time)", audio.shape[1], len(audio), sample_rate)
        hop = round(_ENVELOPE_HOP * sample_rate)
        power = frame_means((audio - audio.mean(-1, keepdim=True)).double().square().mean(0), hop, 4)
        return cls.at_rate(power.sqrt(), sample_rate / hop, name)

    @classmethod
    def read(cls, path: Path | str, rate: float | None = None) -> "Anchor":
        """An audio file's envelope, or a table: seconds and values, or values alone at `rate` Hz."""
        path, name = Path(path), str(path)
        if is_audio(path):
            audio, own = read_audio(path)
            is_sound = own >= _SOUND_RATE and audio.min() < -0.1 * audio.max()
            return cls.envelope(audio, own, name) if is_sound else cls.at_rate(mono(audio, keep_phase=True), own, name)
        rows = read_numbers(path)
        require(len(rows) > 1, f"{path}: an anchor needs at least two rows of numbers")
        width = statistics.mode(len(row) for row in rows)
        require(width <= 2, f"{path}: has {width} columns of numbers; keep the values, or the times and the values")
        for number, row in enumerate(rows, 1):
            require(
                len(row) == width, f"{path}: data row {number} ({row[0]:g}, ...) does not hold {width} plain numbers"
            )
        columns = np.array(rows).T
        if len(columns) == 1 or rate:
            require(rate, f"{path}: has no times; set anchor_rate to its values a second")
            return cls.at_rate(columns[-1], rate or 0, name)
        require((np.diff(columns[0]) > 0).all(), f"{path}: the times in its first column must ascend")
        return cls(columns[0], columns[1], name)

    def check(self, duration: float) -> None:
        step = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0
        slack, start, end = max(_SLACK, 1.5 * step), self.times[0], self.times[-1] + step
        require(
            abs(start) <= slack and abs(end - duration) <= slack,
            f"{self.name} runs from {start:.2f} to {end:.2f} s, but the recording lasts {duration:.2f} s",
        )
        require(np.ptp(self.values) > 0, f"{self.name} never changes, so it points to no source")

    def sample(self, start: int, stop: int, sample_rate: int) -> Tensor:
        """Its values at those samples of a recording: (time,)."""
        return torch.from_numpy(np.interp(np.arange(start, stop) / sample_rate, self.times, self.values)).float()

    def aligned(self, samples: int, sample_rate: int) -> Tensor:
        """The `anchor=` for a recording of that length."""
        self.check(samples / sample_rate)
        return self.sample(0, samples, sample_rate)


def _series(name: str, values: Tensor | np.ndarray) -> np.ndarray:
    series = as_floats(name, values).detach().cpu().double()
    require(
        0 < series.numel() == max(series.shape, default=0),
        f"{name} must be one row of numbers, not {tuple(series.shape)}",
    )
    require(series.isfinite().all(), f"{name} holds NaN or infinite values")
    return series.flatten().numpy()
