"""Bring the files of one mixture to the rate, length and channels of its references."""

from pathlib import Path

import torch
from torch import Tensor, nn

from sepnet.data.audio import read_audio, resample
from sepnet.data.corpora.separated import Separated

_CANCELLED = 0.1  # of the channels' power


class MixtureSounds:
    """Reads them all at once.

    Attributes:
        holds_all: the one estimate, if its channels are the sources.
        notes: what had to be changed.
    """

    def __init__(self, separated: Separated) -> None:
        self.sounds = {file: read_audio(file) for file in separated.files}
        self.notes: list[str] = []
        references = [self.sounds[file] for file in separated.references]
        first, self.rate = references[0]
        self.length = max(round(audio.shape[1] * self.rate / rate) for audio, rate in references)

        self.holds_all: Path | None = None
        estimate, *others = separated.estimates
        if not others and len(first) == 1 < len(references) == len(self.sounds[estimate][0]):
            self.holds_all = estimate
            self.notes.append(f"the channels of {estimate.name} were taken for its sources")

        self.mixes: dict[int, Tensor] = {}
        if len({len(audio) for file, (audio, _) in self.sounds.items() if file != self.holds_all}) > 1:
            self.mixes = _mixes([audio for audio, _ in references])
            self.notes.append("the files differ in their channels, so each was mixed to one")

    def conformed(self, file: Path) -> Tensor:
        audio, rate = self.sounds[file]
        if self.mixes and file != self.holds_all:
            mixes = self.mixes if len(audio) in self.mixes else _mixes([audio])
            audio = mixes[len(audio)] @ audio
        rounding = 0  # samples
        if rate != self.rate:
            audio, rounding = resample(audio, rate, self.rate), 1
            self.notes.append(f"{file.name} was resampled from {rate} to {self.rate} Hz")
        excess = audio.shape[1] - self.length
        if abs(excess) > rounding:
            self.notes.append(f"{file.name} was {'cut' if excess > 0 else 'padded'} by {abs(excess) / self.rate:.4g} s")
        return nn.functional.pad(audio, (0, -excess))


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
