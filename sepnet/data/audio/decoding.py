"""Open any audio as a seekable sound of known length: by libsndfile where it reads the whole, and else by ffmpeg."""

import logging
import mmap
import os
import shutil
import struct
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import soundfile

from sepnet.data.audio import ffmpeg, headers
from sepnet.data.audio.headers import Claim
from sepnet.validation.errors import SepnetError, require, require_count

_LOG = logging.getLogger("sepnet")
STANDARD_INPUT = Path("-")
_BLOCK = 1 << 18  # frames
_CUT_OGG = "truncated within an Ogg page; if it is a capture, `ffmpeg -i IN -c copy OUT.ogg` keeps all that is whole"


def is_stream(path: Path) -> bool:
    """Whether it can be read only once, as a pipe can."""
    return path == STANDARD_INPUT or path.is_fifo() or path.is_char_device() or path.is_socket()


def stated_length(path: Path) -> int | None:
    """In frames, by the header alone. None for a file that libsndfile cannot open, though ffmpeg may."""
    try:
        with path.open("rb") as file:
            return int(soundfile.info(file).frames)
    except soundfile.LibsndfileError:
        return None


def store(path: Path, cleanup: ExitStack) -> Path:
    """The file itself, or a copy of what can be read only once."""
    return _spooled(path, _scratch(cleanup)) if is_stream(path) else path


def open_with_gaps_filled(path: Path, stored: Path, cleanup: ExitStack) -> soundfile.SoundFile:
    """For an Ogg stream whose clock runs on where its sound does not, as in the capture of a call."""
    sound = _decode_with_ffmpeg(path, stored, cleanup, "some of its sound is missing", None, has_gaps=True)
    _LOG.warning("sepnet: %s: some of its sound is missing, and silence takes its place", path)
    return sound


def open_sound(
    path: Path, cleanup: ExitStack, track: int | None = None, stored: Path | None = None
) -> soundfile.SoundFile:
    """`cleanup` closes the file and removes any decoded copy. `track` counts the audio tracks from 1."""
    if track is not None:
        require_count(1, track=track)
    stored = stored or store(path, cleanup)
    require(stored.is_file(), f"{path}: no such file")
    require(stored.stat().st_size, f"{path}: the file is empty")
    with headers.mapped(stored) as content:
        claim = headers.judge_container(content)
        truncated = _CUT_OGG if content[:4] == b"OggS" else ffmpeg.TRUNCATED
        require(claim is not Claim.TRUNCATED, f"{path}: {truncated}")
        require(claim is not Claim.JOINED, f"{path}: holds several files end to end; split them")
        if claim is Claim.TRAILING:
            _LOG.warning("sepnet: %s: what follows the sound that its header gives is unlike it, and is left out", path)
        if claim is Claim.UNFINISHED:
            _LOG.warning(
                "sepnet: %s: has no mark of its end, as is usual for a capture; all that is there is read", path
            )
        if claim is Claim.STALE:
            stored = _with_open_length(content, _scratch(cleanup))
    try:
        sound = _open(stored, cleanup)
    except soundfile.LibsndfileError as error:
        trouble = f"not readable as audio ({error.error_string.rstrip('.')})"
        return _decode_with_ffmpeg(path, stored, cleanup, trouble, track)
    with headers.mapped(stored) as content:
        claim = headers.check_claim(content, sound)
    require(claim is not Claim.TRUNCATED, f"{path}: {ffmpeg.TRUNCATED}")
    if claim is Claim.PARTIAL:
        trouble = "its header does not give its whole length"
        return _decode_with_ffmpeg(path, stored, cleanup, trouble, track, sound.format == "MP3")
    require(track in (None, 1), f"{path}: has no track {track}; it has only one")
    if claim is Claim.OVERESTIMATE or not sound.seekable():
        return _open(_decode_with_libsndfile(path, sound, _scratch(cleanup)), cleanup)
    return sound


def _open(path: Path, cleanup: ExitStack) -> soundfile.SoundFile:
    # By descriptor: the content decides the format, whatever the name or its encoding. libsndfile closes it.
    return cleanup.enter_context(soundfile.SoundFile(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))))


def _scratch(cleanup: ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sepnet-"))) / "sound"


def _spooled(path: Path, copy: Path) -> Path:
    with ExitStack() as files:
        source = sys.stdin.buffer if path == STANDARD_INPUT else files.enter_context(path.open("rb"))
        require(not source.isatty(), f"{path}: is a terminal; pipe a recording in, or name a file")
        shutil.copyfileobj(source, files.enter_context(copy.open("wb")))
    return copy


def _with_open_length(content: mmap.mmap, copy: Path) -> Path:
    """A recorder that is stopped short leaves a size of zero, or an old one; say that the sound runs to the end."""
    start, _ = headers.wav_data(content) or (0, 0)
    with copy.open("wb") as file:
        file.write(content)
        for offset in (4, start - 4):
            file.seek(offset)
            file.write(struct.pack("<I", 0xFFFFFFFF))
    return copy


def _decode_with_libsndfile(path: Path, sound: soundfile.SoundFile, decoded: Path) -> Path:
    with soundfile.SoundFile(decoded, "w", sound.samplerate, sound.channels, "FLOAT", format="RF64") as copy:
        try:
            while len(block := sound.read(_BLOCK, dtype="float32")):
                copy.write(block)
        except soundfile.LibsndfileError as error:
            raise SepnetError(f"{path}: truncated or damaged ({error.error_string.rstrip('.')})") from error
    return decoded


def _decode_with_ffmpeg(
    path: Path,
    stored: Path,
    cleanup: ExitStack,
    trouble: str,
    track: int | None,
    has_tags: bool = False,
    has_gaps: bool = False,
) -> soundfile.SoundFile:
    require(shutil.which("ffmpeg"), f"{path}: {trouble}, so it needs ffmpeg; install it, or convert the file to WAV")
    return _open(ffmpeg.decode(path, stored, _scratch(cleanup), track, has_tags, has_gaps), cleanup)
