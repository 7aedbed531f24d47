"""Find, read and write audio, whole or in blocks."""

from sepnet._moved import former_names
from sepnet.data.audio.files import AudioFile, open_audio, read_audio, wav_writer, write_audio
from sepnet.data.audio.recognising import AUDIO_SUFFIXES, find_audio, is_audio
from sepnet.data.audio.resampling import resample

__getattr__ = former_names(__name__)
__all__ = [
    "AUDIO_SUFFIXES",
    "AudioFile",
    "find_audio",
    "is_audio",
    "open_audio",
    "read_audio",
    "resample",
    "wav_writer",
    "write_audio",
]
