"""Which files of a folder are recordings: those with an audio suffix, and any other that begins as one does."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from sepnet.validation.errors import require

_LIBSNDFILE_SUFFIXES = ".wav .wave .rf64 .w64 .flac .ogg .oga .opus .mp3 .aif .aiff .aifc .au .caf .sph"
FFMPEG_SUFFIXES = {
    *(".m4a", ".m4b", ".aac", ".wma", ".amr", ".awb", ".ac3", ".eac3", ".dts", ".mp2", ".wv", ".ape", ".tta", ".spx"),
    *(".g722", ".gsm", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".weba", ".avi", ".3gp", ".flv", ".wmv"),
    *(".mpg", ".mpeg", ".mts", ".ogv", ".m2ts", ".vob", ".mxf", ".mlp", ".thd", ".dss", ".oma", ".dv", ".wtv"),
}
AUDIO_SUFFIXES = {*_LIBSNDFILE_SUFFIXES.split(), *FFMPEG_SUFFIXES}
_BEGINNINGS = (
    rb"(RIF[FX]|RF64|BW64).{4}(WAVE|AVI |XWMA)|riff\x2e\x91|FORM.{4}AIF|OggS|fLaC|ID3[\x02-\x04]",
    rb"caff\x00|\.snd\x00|NIST_1A|\.RMF|\.ra\xfd",
    rb"wvpk|MAC .\x0f|TTA1|tBaK|MPCK|MP\+\x07|ajkg|DSD \x1c|#!AMR|\.SoX|Creative Voice|\x64\xa3[\x01-\x04]\x00",
    rb".{4}ftyp(?!hei|hev|mif|msf|avi|crx)|.{4}(moov|mdat|styp)|\x1a\x45\xdf\xa3|FLV\x01|\x30\x26\xb2\x75|nut/multi",
    rb"\x00\x00\x01\xba|\x06\x0e\x2b\x34",  # MPEG's program streams, and MXF
    rb".{0,191}?G(?!.{3}G.{3}G)((.{187}G){4}|(.{191}G){4})",  # its transport streams, which may begin within a packet
)
_SIGNATURE, _ENOUGH = re.compile(b"|".join(_BEGINNINGS), re.DOTALL), 1000
_BARE_FRAME = re.compile(rb"\xff[\xf1-\xf5\xf9-\xfd\xe3]|\x0b\x77|\x7f\xfe\x80\x01")  # of MPEG audio, AAC, AC-3 or DTS
_TEXT = re.compile(rb"[\t\n\r -\xff]*")
# Bare numbers, which can begin as a frame does.
_DATA_SUFFIXES = {".raw", ".pcm", ".bin", ".dat", ".f0", ".mgc", ".mfc"}


def is_audio(path: Path | str) -> bool:
    path = Path(path)
    if path.name.startswith("."):
        return False
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return path.is_file() or (path.is_symlink() and not path.exists())  # a broken link must get its error
    return path.is_file() and _begins_as_audio(path)


def find_audio(path: Path | str) -> list[Path]:
    """The file itself, or the audio files under a folder in name order, less hidden ones."""
    path = Path(path)
    if path.is_file():
        return [path]
    require(path.is_dir(), f"{path}: no such file or folder")
    return sorted(filter(is_audio, _files_under(path, [path.resolve()])))


def _files_under(folder: Path, entered: list[Path]) -> Iterator[Path]:
    """A link to a folder is followed, unless it leads into or back to one of the trees that have been `entered`."""
    for path in folder.iterdir():
        if not path.is_dir():
            yield path
        elif path.name.startswith(".") or not os.access(path, os.R_OK):
            continue
        elif not path.is_symlink():
            yield from _files_under(path, entered)
        elif not any(tree.is_relative_to(path.resolve()) or path.resolve().is_relative_to(tree) for tree in entered):
            yield from _files_under(path, [*entered, path.resolve()])


def _begins_as_audio(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(_ENOUGH)
    except OSError:
        return False
    # A SPHERE header is text; any other text that matches does so by chance.
    is_frame = _BARE_FRAME.match(start) and path.suffix.lower() not in _DATA_SUFFIXES
    return bool(is_frame or _SIGNATURE.match(start)) and (start.startswith(b"NIST") or not _TEXT.fullmatch(start))
