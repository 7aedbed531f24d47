"""Recordings for training, read when first needed and kept while they fit."""

from pathlib import Path

from torch import Tensor, nn
from torch.utils.data import get_worker_info

from sepnet.data.audio.files import read_audio
from sepnet.frontend.level import is_silent, mono

# For one rank, whose loader's workers share it out. It is 18 hours at 16 kHz, in half precision.
_CACHE_BYTES = 1 << 31


class SoundCache:
    """`cache[file]` is mono, (time,), at unit power over the whole file, so that pauses stay quiet."""

    def __init__(self, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.sounds: dict[tuple[Path, bool], Tensor] = {}
        self.size = 0

    def __getitem__(self, file: Path) -> Tensor:
        return self._read(file, is_mixed=True)[0]

    def channels(self, file: Path) -> Tensor:
        """Those that sound, each at unit power: (channel, time). A silent file gives one."""
        return self._read(file, is_mixed=False)

    def _read(self, file: Path, is_mixed: bool) -> Tensor:
        if (file, is_mixed) in self.sounds:
            return self.sounds[file, is_mixed].float()
        audio = read_audio(file, self.sample_rate)[0]
        sound = mono(audio)[None] if is_mixed else _sounding_channels(audio)
        sound = (nn.functional.normalize(sound - sound.mean(1, keepdim=True)) * sound.shape[1] ** 0.5).half()
        worker = get_worker_info()
        if self.size + sound.nbytes < _CACHE_BYTES / (worker.num_workers if worker else 1):
            self.sounds[file, is_mixed] = sound
            self.size += sound.nbytes
        return sound.float()


def _sounding_channels(audio: Tensor) -> Tensor:
    sounding = audio[~is_silent(audio)]
    return sounding if len(sounding) else audio[:1]
