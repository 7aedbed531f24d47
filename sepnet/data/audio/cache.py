"""Recordings for training, read when first needed and kept while they fit."""

from pathlib import Path

from torch import Tensor, nn
from torch.utils.data import get_worker_info

from sepnet.data.audio.files import read_audio
from sepnet.frontend.level import mono

# For one rank, whose loader's workers share it out. It is 18 hours at 16 kHz, in half precision.
_CACHE_BYTES = 1 << 31


class SoundCache:
    """`cache[file]` is mono, (time,), at unit power over the whole file, so that pauses stay quiet."""

    def __init__(self, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.sounds: dict[Path, Tensor] = {}
        self.size = 0

    def __getitem__(self, file: Path) -> Tensor:
        if file in self.sounds:
            return self.sounds[file].float()
        sound = mono(read_audio(file, self.sample_rate)[0])
        sound = (nn.functional.normalize(sound - sound.mean(), dim=0) * len(sound) ** 0.5).half()
        worker = get_worker_info()
        if self.size + sound.nbytes < _CACHE_BYTES / (worker.num_workers if worker else 1):
            self.sounds[file] = sound
            self.size += sound.nbytes
        return sound.float()
