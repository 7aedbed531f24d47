"""Open any audio as a seekable sound of known length: by libsndfile where it reads the whole, and else by ffmpeg."""

import logging
import mmap
import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import soundfile

from sepnet.data.audio import headers
from sepnet.data.audio.headers import Claim
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger("sepnet")
STANDARD_INPUT = Path("-")
FFMPEG_SUFFIXES = {
    *(".m4a", ".m4b", ".aac", ".wma", ".amr", ".awb", ".ac3", ".eac3", ".dts", ".mp2", ".wv", ".ape", ".tta", ".spx"),
    *(".g722", ".gsm", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".weba", ".avi", ".3gp", ".flv", ".wmv"),
    *(".mpg", ".mpeg", ".mts", ".ogv"),
}
# No playlists, which fetch other files.
_CONTAINERS = (
    "mov,matroska,avi,aac,loas,asf,xwma,amr,flac,ogg,mp3,wav,w64,aiff,caf,au,nistsphere,ac3,eac3,dts,truehd,mlp,wv,ape,"
    "tta,tak,shn,mpc,mpc8,dsf,g722,gsm,voc,ircam,sox,flv,mpeg,mpegts,mxf,rm,nut,oma,dss"
)
_CUT_SHORT = re.compile("prematurely|partial file|truncat|moov atom not found", re.IGNORECASE)
_DAMAGE = re.compile("error while decoding|decoding error|error submitting packet", re.IGNORECASE)
_TRUNCATED = "truncated; it holds less sound than its header says"
_BLOCK = 1 << 18  # frames


def is_stream(path: Path) -> bool:
    """Whether it can be read only once, as a pipe can."""
    return path == STANDARD_INPUT or path.is_fifo() or path.is_char_device() or path.is_socket()


def open_sound(path: Path, cleanup: ExitStack) -> soundfile.SoundFile:
    """`cleanup` closes the file and removes any decoded copy."""
    stored = _spooled(path, _scratch(cleanup)) if is_stream(path) else path
    require(stored.is_file(), f"{path}: no such file")
    require(stored.stat().st_size, f"{path}: the file is empty")
    with _mapped(stored) as content:
        claim = headers.judge_container(content)
        require(claim is not Claim.TRUNCATED, f"{path}: {_TRUNCATED}")
        require(claim is not Claim.PARTIAL, f"{path}: holds several WAV files end to end; split them")
        if claim is Claim.TRAILING:
            _LOG.warning("sepnet: %s: what follows the sound that its header gives is unlike it, and is left out", path)
        if claim is Claim.STALE:
            stored = _with_open_length(content, _scratch(cleanup))
    try:
        sound = _open(stored, cleanup)
    except soundfile.LibsndfileError as error:
        trouble = f"not readable as audio ({error.error_string.rstrip('.')})"
        return _open(_decode_with_ffmpeg(path, stored, _scratch(cleanup), trouble), cleanup)
    with _mapped(stored) as content:
        claim = headers.check_claim(content, sound)
    require(claim is not Claim.TRUNCATED, f"{path}: {_TRUNCATED}")
    if claim is Claim.PARTIAL:
        trouble = "its header does not give its whole length"
        return _open(_decode_with_ffmpeg(path, stored, _scratch(cleanup), trouble, sound.format == "MP3"), cleanup)
    if claim is Claim.OVERESTIMATE or not sound.seekable():
        return _open(_decode_with_libsndfile(path, sound, _scratch(cleanup)), cleanup)
    return sound


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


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


def _decode_with_ffmpeg(path: Path, stored: Path, decoded: Path, trouble: str, has_tags: bool = False) -> Path:
    """With `has_tags`, packets that do not decode are the tags between MP3 files that were joined."""
    require(shutil.which("ffmpeg"), f"{path}: {trouble}, so it needs ffmpeg; install it, or convert the file to WAV")
    source = ["-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS, "-i", f"file:{stored.resolve()}"]
    target = ["-map", "0:a:0", "-c:a", "pcm_f32le", "-rf64", "auto", "-f", "wav", str(decoded)]
    result = subprocess.run(["ffmpeg", "-nostdin", "-v", "warning", *source, *target], capture_output=True)
    report = [re.sub(r"^\[.*?\] ", "", line) for line in result.stderr.decode(errors="replace").strip().splitlines()]
    # ffmpeg ends well on a file that stops short, and only says so.
    require(
        not any(_CUT_SHORT.search(line.replace(str(stored.resolve()), "")) for line in report), f"{path}: {_TRUNCATED}"
    )
    with stored.open("rb") as file:
        # In these, a packet states its size; in a stream of plain samples, the last is often short.
        has_packets = file.read(8).startswith((b"FLV", b"Creative"))
    require(not (has_packets and any("Packet corrupt" in line for line in report)), f"{path}: {_TRUNCATED}")
    if result.returncode:
        require(not any("matches no streams" in line for line in report), f"{path}: it has no sound")
        cause = report[-1].rpartition(": ")[2] if report else "no reason given"
        raise SepnetError(f"{path}: not readable as audio, by ffmpeg either ({cause})")
    require(has_tags or not any(map(_DAMAGE.search, report)), f"{path}: truncated or damaged ({report and report[-1]})")
    return decoded
