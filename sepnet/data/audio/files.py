"""Read and write audio, whole or in blocks."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import soundfile
import torch
from torch import Tensor

from sepnet.data.audio.decoding import open_sound, open_with_gaps_filled, store
from sepnet.data.audio.ffmpeg import TRUNCATED
from sepnet.data.audio.recognising import AUDIO_SUFFIXES
from sepnet.data.audio.resampling import resample
from sepnet.data.files import atomic
from sepnet.validation import limits
from sepnet.validation.conversion import as_rate, as_tensor
from sepnet.validation.errors import SepnetError, require

_BLOCK = 1 << 18  # frames
_WAV_BYTES = (1 << 32) - 4096
_MP3_SLACK = 4608  # frames; encoders differ in what their index counts
# What `write_audio` makes of a suffix: the container and the coding.
_WRITTEN = {
    ".flac": ("FLAC", "PCM_24"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".opus": ("OGG", "OPUS"),
    **dict.fromkeys((".ogg", ".oga"), ("OGG", "VORBIS")),
    **dict.fromkeys((".aif", ".aiff", ".aifc"), ("AIFF", "FLOAT")),
    **{f".{name.lower()}": (name, "FLOAT") for name in ("AU", "CAF", "RF64", "W64")},
}
_WRITTEN_AT_ONCE = 1 << 14  # frames; libsndfile's Vorbis encoder overruns the stack on long blocks

Read = TypeVar("Read")


class _MissingSoundError(SepnetError):
    pass


@dataclass
class AudioFile:
    """A file that has been checked from end to end, and can be read again in blocks."""

    path: Path
    sound: soundfile.SoundFile
    length: int

    @property
    def sample_rate(self) -> int:
        return int(self.sound.samplerate)

    def blocks(self) -> Iterator[Tensor]:
        """Float32 (channel, time), from the start."""
        self.sound.seek(0)
        return _blocks(self.path, self.sound)


@contextmanager
def open_audio(path: Path | str, track: int | None = None) -> Iterator[AudioFile]:
    """Damage shows here, before any work is spent on the file. `track` is as for `read_audio`."""

    def check(sound: soundfile.SoundFile) -> AudioFile:
        limits.check_audio(path, sound.frames, sound.channels, sound.samplerate)
        return AudioFile(Path(path), sound, sum(block.shape[1] for block in _blocks(Path(path), sound)))

    with ExitStack() as cleanup:
        yield _read_through(Path(path), cleanup, track, check)


def read_audio(path: Path | str, sample_rate: int | None = None, track: int | None = None) -> tuple[Tensor, int]:
    """A file as float32 (channel, time) and its rate, resampled if `sample_rate` is given. `-` is standard input.

    Of several audio tracks, `track` picks one by its number from 1; by default it is the one that a player would play.
    """
    sample_rate = as_rate(sample_rate) if sample_rate else None

    def read(sound: soundfile.SoundFile) -> tuple[Tensor, int]:
        require(sound.frames * sound.channels <= limits.WHOLE_SAMPLES, f"{path}: too long to read whole; split it")
        if sample_rate:
            limits.check_audio(path, sound.frames, sound.channels, sound.samplerate)
        return torch.cat(list(_blocks(Path(path), sound)), 1), int(sound.samplerate)

    with ExitStack() as cleanup:
        audio, rate = _read_through(Path(path), cleanup, track, read)
    return resample(audio, rate, sample_rate or rate), sample_rate or rate


def _read_through(
    path: Path, cleanup: ExitStack, track: int | None, read: Callable[[soundfile.SoundFile], Read]
) -> Read:
    """The gaps of an Ogg stream show only while it is read."""
    stored = store(path, cleanup)
    sound = open_sound(path, cleanup, track, stored)
    try:
        return read(sound)
    except _MissingSoundError:
        if sound.format != "OGG":
            raise
    return read(open_with_gaps_filled(path, stored, cleanup))


def _blocks(path: Path, sound: soundfile.SoundFile) -> Iterator[Tensor]:
    total = 0
    while total < sound.frames:
        try:
            block = sound.read(_BLOCK, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise SepnetError(f"{path}: truncated or damaged ({error.error_string.rstrip('.')})") from error
        if not len(block):
            break
        require(np.isfinite(block).all(), f"{path}: holds NaN or infinite samples")
        total += len(block)
        yield torch.from_numpy(block.T.copy())
        if len(block) < _BLOCK:  # asked again, libsndfile would repeat an Ogg stream's end to fill its length
            break
    require(total, f"{path}: holds no samples")
    slack = _MP3_SLACK if sound.format == "MP3" else 0
    if total + slack < sound.frames:
        raise _MissingSoundError(f"{path}: {TRUNCATED}")


@contextmanager
def wav_writer(path: Path | str, sample_rate: int, channels: int, length: int) -> Iterator[soundfile.SoundFile]:
    """A float WAV, which cannot clip, or RF64 if `length` samples would not fit one."""
    container = wav_container(channels, length)
    with sound_writer(Path(path), as_rate(sample_rate), int(channels), container, "FLOAT") as sound:
        yield sound


def wav_container(channels: int, length: int) -> str:
    return "WAV" if 4 * int(channels) * int(length) < _WAV_BYTES else "RF64"


def check_writable(path: Path, name: str, sample_rate: int, channels: int, container: str, coding: str) -> None:
    try:
        soundfile.write(io.BytesIO(), np.zeros((1, channels)), sample_rate, coding, format=container)
    except soundfile.LibsndfileError as error:
        raise SepnetError(f"{path}: {name} cannot hold {channels} channels at {sample_rate} Hz") from error


@contextmanager
def sound_writer(
    path: Path, sample_rate: int, channels: int, container: str, coding: str
) -> Iterator[soundfile.SoundFile]:
    with atomic(path) as partial, partial.open("w+b") as file:
        try:
            with soundfile.SoundFile(
                file.fileno(), "w", sample_rate, channels, coding, format=container, closefd=False
            ) as sound:
                yield sound
        except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts on a short write
            raise OSError(28, "cannot be written; is the disk full?", path.name) from error


def write_audio(path: Path | str, audio: Tensor | np.ndarray, sample_rate: int) -> None:
    """Write (channel, time) or (time,), whole or not at all, in the format of the suffix; by default as float WAV.

    Whole numbers of 16 or 32 bits are taken as PCM.
    """
    path, sample_rate, samples = Path(path), as_rate(sample_rate), _samples_to_write(path, audio)
    suffix, (length, channels) = path.suffix.lower(), samples.shape
    if suffix in _WRITTEN:
        container, coding = _WRITTEN[suffix]
        peak = np.abs(samples).max(initial=0)
        require(coding == "FLOAT" or peak <= 1, f"{path}: a peak of {peak:.3g} would clip; scale it, or write a .wav")
        check_writable(path, suffix, sample_rate, channels, container, coding)
        writer = sound_writer(path, sample_rate, channels, container, coding)
    else:
        is_other = suffix in AUDIO_SUFFIXES - {".wav", ".wave"}
        require(not is_other, f"{path}: {suffix} cannot be written; use .wav, {', '.join(_WRITTEN)}")
        writer = wav_writer(path, sample_rate, channels, length)
    with writer as sound:
        for start in range(0, length, _WRITTEN_AT_ONCE):
            sound.write(samples[start : start + _WRITTEN_AT_ONCE])


def _samples_to_write(path: Path | str, audio: Tensor | np.ndarray) -> np.ndarray:
    """Float32 (time, channel)."""
    tensor = torch.atleast_2d(as_tensor("audio", audio).detach().cpu())
    require(
        tensor.ndim == 2 and 0 < len(tensor) <= max(tensor.shape[1], limits.CHANNELS),
        f"{path}: audio must be (channel, time), not of shape {tuple(tensor.shape)}",
    )
    if tensor.dtype in (torch.int16, torch.int32):
        tensor = tensor / -torch.iinfo(tensor.dtype).min
    require(tensor.is_floating_point(), f"{path}: audio must hold floats, int16 or int32, not {tensor.dtype}")
    require(tensor.isfinite().all(), f"{path}: the audio holds NaN or infinite samples")
    return tensor.float().T.numpy()
