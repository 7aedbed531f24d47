"""Open any audio file for libsndfile, and notice when it has been cut short."""

import re
import shutil
import struct
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import soundfile

from sepnet.errors import SepnetError, require

FFMPEG_SUFFIXES = {".m4a", ".aac", ".wma", ".amr", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi"}
UNKNOWN_LENGTH = 1 << 62
_STREAMED = 0x7F000000  # writers to a pipe put a size at least this large in the header
_CONTAINERS = "mov,matroska,avi,aac,asf,amr,flac,ogg,mp3,wav,aiff,nistsphere"  # no playlists, which fetch other files


def open_sound(path: Path, cleanup: ExitStack) -> soundfile.SoundFile:
    """`cleanup` closes the file and removes any decoded copy."""
    require(path.is_file(), f"{path}: no such file")
    require(path.stat().st_size, f"{path}: the file is empty")
    try:
        sound = _open(path, cleanup)
    except soundfile.LibsndfileError as error:
        with path.open("rb") as file:
            head = file.read(1024)
        is_other_format = path.suffix.lower() in FFMPEG_SUFFIXES or head[4:8] == b"ftyp" or b"shorten" in head
        require(is_other_format, f"{path}: not readable as audio ({error.error_string.rstrip('.')})")
        return _open(_decode_with_ffmpeg(path, _scratch(cleanup)), cleanup)
    if sound.format == "FLAC" and sound.frames >= UNKNOWN_LENGTH:
        return _open(_decode_with_ffmpeg(path, _scratch(cleanup)), cleanup)
    if sound.format in ("WAV", "WAVEX") and not sound.frames:
        return _open(_with_open_length(path, _scratch(cleanup)), cleanup)
    require(not _is_truncated(path, sound), f"{path}: truncated; it holds less sound than its header says")
    return sound


def _open(path: Path, cleanup: ExitStack) -> soundfile.SoundFile:
    # By descriptor: the content decides the format, whatever the name or its encoding.
    file = cleanup.enter_context(path.open("rb"))
    return cleanup.enter_context(soundfile.SoundFile(file))


def _scratch(cleanup: ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sepnet-"))) / "decoded.wav"


def _is_truncated(path: Path, sound: soundfile.SoundFile) -> bool:
    log = sound.extra_info
    if sound.format == "NIST":
        with path.open("rb") as file:
            count = re.search(rb"sample_count -i (\d+)", file.read(1024))
        return bool(count and int(count[1]) > sound.frames * sound.channels)
    if sound.format == "RF64":
        size = re.search(r"Data size : (\d+)", log)
        return bool(size and int(size[1]) > path.stat().st_size)
    if sound.format == "OGG":
        return sound.frames >= UNKNOWN_LENGTH or bool(re.search("end-of-stream|Junk after the last page", log))
    sizes = re.search(r"(?:data|SSND) *: (\d+) \(should be (\d+)\)", log)
    return bool(sizes and int(sizes[2]) + 1 < int(sizes[1]) < _STREAMED)


def _with_open_length(path: Path, copy: Path) -> Path:
    """Some recorders leave a length of zero; say instead that the sound runs to the end of the file."""
    shutil.copyfile(path, copy)
    with copy.open("r+b") as file:
        place = file.read(65536).find(b"data\0\0\0\0")
        require(place > 0, f"{path}: holds no samples")
        for offset in (4, place + 4):
            file.seek(offset)
            file.write(struct.pack("<I", 0xFFFFFFFF))
    return copy


def _decode_with_ffmpeg(path: Path, decoded: Path) -> Path:
    require(shutil.which("ffmpeg"), f"{path}: this format needs ffmpeg; install it, or convert the file to WAV")
    source = ["-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS, "-i", f"file:{path.resolve()}"]
    target = ["-map", "0:a:0", "-c:a", "pcm_f32le", "-rf64", "auto", str(decoded)]
    result = subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-xerror", *source, *target], capture_output=True)
    if result.returncode:
        report = result.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"]
        cause = "it has no sound" if "matches no streams" in report[0] else re.sub(r"^\[.*?\] ", "", report[0])
        raise SepnetError(f"{path}: ffmpeg cannot decode it ({cause})")
    return decoded
