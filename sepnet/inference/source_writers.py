"""Write a recording's sources a chunk at a time, each to a file of its own."""

import logging
import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from soundfile import SoundFile
from torch import Tensor

from sepnet.data.audio import output_formats, wav_writer

_LOG = logging.getLogger("sepnet")


class SourceWriters:
    """For sources of `length` samples. They are written as floats, and `files` closes them."""

    def __init__(self, folder: Path, sample_rate: int, length: int, files: ExitStack) -> None:
        self.folder, self.sample_rate, self.length, self.files = folder, sample_rate, length, files
        self.writers: dict[Path, SoundFile] = {}
        self.written = 0  # samples

    def write(self, sources: Tensor) -> None:
        """(source, channel, time). There may be more sources than before."""
        while len(self.writers) < len(sources):
            self._add(channels=sources.shape[1])
        for writer, source in zip(self.writers.values(), sources, strict=True):
            writer.write(source.T.numpy())
        self.written += sources.shape[-1]

    def convert(self, output_format: str, peak: float, origin: Path) -> tuple[float, list[str]]:
        """Once the files are closed. Returns the gain that they got, and their new names."""
        gain = output_formats.convert(list(self.writers), output_format, peak)
        if gain < 1:
            message = "sepnet: %s: all its sources are turned down by %.1f dB, or they would clip"
            _LOG.warning(message, origin, -20 * math.log10(gain))
        return gain, [path.stem + output_formats.suffix_of(output_format) for path in self.writers]

    def _add(self, channels: int) -> None:
        """A source that enters late begins with silence."""
        path, rate = self.folder / f"source_{len(self.writers) + 1}.wav", self.sample_rate
        writer = self.writers[path] = self.files.enter_context(wav_writer(path, rate, channels, self.length))
        for start in range(0, self.written, rate):
            writer.write(np.zeros((min(rate, self.written - start), channels), "float32"))
