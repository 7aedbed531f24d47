"""The formats in which separated sources can be written."""

from collections.abc import Sequence
from pathlib import Path

from sepnet.data.audio.files import check_writable, open_audio, sound_writer, wav_container
from sepnet.validation.errors import require_choice

# The suffix and the coding. Only floats can pass full scale.
FORMATS = {
    "wav": (".wav", "FLOAT"),
    "wav16": (".wav", "PCM_16"),
    "wav24": (".wav", "PCM_24"),
    "flac": (".flac", "PCM_24"),
    "flac16": (".flac", "PCM_16"),
}
_FULL_SCALE = 1 - 2**-15  # the largest sample of 16 bits


def suffix_of(name: str) -> str:
    require_choice("format", name, FORMATS)
    return FORMATS[name][0]


def check_format(name: str, path: Path, sample_rate: int, channels: int) -> None:
    """Before any work is spent on the recording at `path`."""
    container = "FLAC" if suffix_of(name) == ".flac" else "WAV"
    check_writable(path, f"format={name}", sample_rate, channels, container, FORMATS[name][1])


def convert(files: Sequence[Path], name: str, peak: float) -> float:
    """Replace float WAVs by files of that format. Returns the gain that all of them got so that their `peak` fits."""
    suffix, coding = FORMATS[name]
    if coding == "FLOAT":
        return 1.0
    gain = min(1.0, _FULL_SCALE / peak) if peak else 1.0
    for path in files:
        with open_audio(floats := path.rename(path.with_suffix(".float"))) as file:
            channels = file.sound.channels
            container = "FLAC" if suffix == ".flac" else wav_container(channels, file.length)
            with sound_writer(path.with_suffix(suffix), file.sample_rate, channels, container, coding) as sound:
                for block in file.blocks():
                    sound.write(gain * block.T.numpy())
        floats.unlink()
    return gain
