"""Recordings for training, read when first needed and kept while they fit."""

from pathlib import Path

from torch import Tensor, nn

from sepnet.data.audio.files import read_audio

_CACHE_BYTES = 1 << 31  # 18 hours at 16 kHz, in half precision, whose rounding lies 70 dB down


class SoundCache:
    """`cache[file]` is mono, (time,), at unit power over the whole file, so that pauses stay quiet."""

    def __init__(self, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.sounds: dict[Path, Tensor] = {}
        self.size = 0

    def __getitem__(self, file: Path) -> Tensor:
        if file in self.sounds:
            return self.sounds[file].float()
        sound = read_audio(file, self.sample_rate)[0].mean(0)
        sound = (nn.functional.normalize(sound - sound.mean(), dim=0) * len(sound) ** 0.5).half()
        if self.size + sound.nbytes < _CACHE_BYTES:
            self.sounds[file] = sound
            self.size += sound.nbytes
        return sound.float()
