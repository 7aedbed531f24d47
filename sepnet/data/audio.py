"""Find, read, write and resample audio."""

from pathlib import Path

import soundfile
import torch
import torchaudio
from torch import Tensor

from sepnet.data.files import atomic
from sepnet.errors import SepnetError, require

AUDIO_SUFFIXES = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".sph"}


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not path.name.startswith(".") and path.is_file()


def find_audio(path: Path) -> list[Path]:
    """The file itself, or the audio files under a folder in name order, less hidden ones."""
    if path.is_file():
        return [path]
    require(path.is_dir(), f"{path}: no such file or folder")
    found = (file for file in path.rglob("*") if is_audio(file))
    return sorted(f for f in found if not any(part.startswith(".") for part in f.relative_to(path).parts))


def read_audio(path: Path | str, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """A file as float32 (channel, time) and its rate, resampled if `sample_rate` is given."""
    require(Path(path).is_file(), f"{path}: no such file")
    try:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise SepnetError(f"{path}: not readable as audio ({error.error_string})") from error
    audio = torch.from_numpy(samples.T.copy())
    require(audio.numel(), f"{path}: holds no samples")
    require(audio.isfinite().all(), f"{path}: holds NaN or infinite samples")
    return resample(audio, rate, sample_rate or rate), sample_rate or rate


def write_audio(path: Path, audio: Tensor, sample_rate: int) -> None:
    """Write (channel, time) as float WAV, which cannot clip."""
    with atomic(path) as partial:
        soundfile.write(partial, audio.detach().T.cpu().numpy(), sample_rate, subtype="FLOAT")


def resample(audio: Tensor, source_rate: int, target_rate: int) -> Tensor:
    """(..., time) at one rate -> at another."""
    return torchaudio.functional.resample(
        audio,
        source_rate,
        target_rate,
        lowpass_filter_width=32,
        rolloff=0.97,
        resampling_method="sinc_interp_kaiser",
    )
