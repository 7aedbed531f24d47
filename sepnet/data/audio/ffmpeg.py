"""Decode one track of any file with ffmpeg, on the time line that a player would show."""

import json
import logging
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from sepnet.data.audio.headers import are_zeros_from, mapped
from sepnet.data.audio.joins import stated_end
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger("sepnet")
TRUNCATED = "truncated; it holds less sound than its header says"
# No playlists, which fetch other files.
_CONTAINERS = (
    "mov,matroska,avi,aac,loas,asf,xwma,amr,flac,ogg,mp3,wav,w64,aiff,caf,au,nistsphere,ac3,eac3,dts,truehd,mlp,wv,ape,"
    "tta,tak,shn,mpc,mpc8,dsf,g722,gsm,voc,ircam,sox,flv,mpeg,mpegts,mxf,rm,nut,oma,dss,dv,wtv"
)
# Their packets say when they are due. In the others, times are counted, and start again where files were joined.
_TIMED = ("mov", "matroska", "avi", "asf", "flv", "mpeg", "mpegts", "mxf", "rm", "nut", "wtv")
# Silence goes before a late track and into any gap over 25 ms; the times of Vorbis packets waver by nearly that.
_ON_TIME = "aresample=async=1:min_hard_comp=0.025:first_pts=0"
_LONGEST_GAP = 3600  # seconds; ffmpeg takes a longer jump in an MPEG stream for a new clock
_STREAM = re.compile(
    r"^ {2,4}Stream #0:(\d+)(?:\[\w+\])?(?:\(([^)]+)\))?(?:\[\w+\])?: (Audio|Video): (.*)$", re.MULTILINE
)
_AUXILIARY = re.compile(r"\((visual impaired|hearing impaired|descriptions|comment)\)")  # no player starts with these
_FORM = re.compile(r"\bchannels:(\d+) .*?\brate:(\d+)")
_CUT_SHORT = re.compile("prematurely|partial file|truncat|moov atom not found", re.IGNORECASE)
_DAMAGE = re.compile(
    "error while decoding|decoding error|error submitting packet|EBML number|exceeds containing master", re.IGNORECASE
)


class _Stream(NamedTuple):
    number: str
    language: str
    kind: str
    description: str

    def marks(self) -> str:
        marks = [mark for mark in (self.language, *_AUXILIARY.findall(self.description)) if mark]
        return f" ({', '.join(marks)})" if marks else ""


def decode(path: Path, stored: Path, decoded: Path, track: int | None, has_tags: bool, has_gaps: bool) -> Path:
    """Write a track of `stored`, which the user knows as `path`, to `decoded` as WAV.

    With `has_tags`, packets that do not decode are the tags between MP3 files that were joined. With `has_gaps`, the
    packets' times count in any container.
    """
    source = ["-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS, "-i", f"file:{stored.resolve()}"]
    _, listing = _run("-hide_banner", *source)
    streams = list(dict.fromkeys(_Stream(*found) for found in _STREAM.findall(listing)))
    tracks = [stream for stream in streams if stream.kind == "Audio"]
    index = _choose_track(path, tracks, track)
    chosen = ["-map", f"0:a:{index}"]
    pictures = [s for s in streams if s.kind == "Video" and "(attached pic)" not in s.description]
    container = "".join(re.findall(r"^Input #0, (\w+)", listing, re.MULTILINE)[:1])

    filters = _ON_TIME
    if pictures and tracks and container.startswith("mpeg"):  # there, time starts with the first stream in use
        filters += f",adelay={1000 * _lateness(path, source, tracks[index], pictures):f}:all=1"
    is_timed = bool(pictures) or container in _TIMED or has_gaps
    source = ["-dts_delta_threshold", str(_LONGEST_GAP), *source] if is_timed else source
    on_time = ["-af", filters] if is_timed else []
    as_wav = [*on_time, "-c:a", "pcm_f32le", "-rf64", "auto", "-f", "wav", str(decoded)]

    def convert(*arguments: str) -> None:
        status, printed = _run("-v", "warning", *arguments)
        lines = printed.replace(str(stored.resolve()), "").strip().splitlines()
        _check_report(path, stored, status, [re.sub(r"^\[.*?\] ", "", line) for line in lines], has_tags)

    if widest := _widest_form(*source, *chosen):
        # At each change of form ffmpeg makes its filters anew, and they would pad from the start again.
        uniform = decoded.with_suffix(".nut")
        convert(*source, *chosen, *widest, "-c:a", "pcm_f32le", str(uniform))
        convert("-copyts", "-i", str(uniform), *as_wav)
        uniform.unlink()
    else:
        convert(*source, *chosen, *as_wav)
    return decoded


def _lateness(path: Path, source: list[str], track: _Stream, pictures: list[_Stream]) -> float:
    """Seconds by which the track starts after the picture of its own programme, which may have its own clock."""
    require(shutil.which("ffprobe"), f"{path}: needs ffprobe, which comes with ffmpeg, to keep the picture's time")
    wanted = ["-of", "json", "-show_entries", "stream=index,start_time:program_stream=index"]
    found = json.loads(subprocess.run(["ffprobe", *wanted, *source], capture_output=True).stdout or "{}")
    starts = {str(own["index"]): float(own["start_time"]) for own in found.get("streams", []) if "start_time" in own}
    programmes = [{str(own["index"]) for own in programme["streams"]} for programme in found.get("programs", [])]
    mates = next((numbers for numbers in programmes if track.number in numbers), set(starts)) & set(starts)
    picture = next((own for own in pictures if {own.number, track.number} <= mates), None)
    lateness = starts[track.number] - starts[picture.number] if picture else 0.0
    return lateness if 0 < lateness < _LONGEST_GAP else 0.0


def _widest_form(*track: str) -> list[str]:
    """The options for the most channels and the highest rate of a track that changes them, as a broadcast does."""
    _, printed = _run("-nostats", *track, "-af", "aselect='eq(n,0)',ashowinfo", "-f", "null", "-")
    forms = {(int(channels), int(rate)) for channels, rate in _FORM.findall(printed)}
    if len(forms) < 2:
        return []
    channels, rate = map(max, zip(*forms, strict=True))
    return ["-ac", str(channels), "-ar", str(rate)]


def _run(*arguments: str) -> tuple[int, str]:
    result = subprocess.run(["ffmpeg", "-nostdin", *arguments], capture_output=True)
    return result.returncode, result.stderr.decode(errors="replace")


def _choose_track(path: Path, tracks: list[_Stream], wanted: int | None) -> int:
    """Its index among the audio tracks. A player takes the first that is marked as the default, or else the first
    that is no commentary or description."""
    listed = ", ".join(f"{n}{own.marks()}" for n, own in enumerate(tracks, 1))
    if wanted is not None and tracks:
        require(wanted <= len(tracks), f"{path}: has no track {wanted}; its audio tracks are {listed}")
        return wanted - 1
    ranks = [("(default)" not in own.description, bool(_AUXILIARY.search(own.description))) for own in tracks]
    chosen = ranks.index(min(ranks)) if ranks else 0
    if len(tracks) > 1:
        _LOG.warning(
            "sepnet: %s: taking audio track %d of %s, as a player would; track=N chooses", path, chosen + 1, listed
        )
    return chosen


def _check_report(path: Path, stored: Path, status: int, report: list[str], has_tags: bool) -> None:
    # ffmpeg ends well on a file that stops short, and only says so.
    require(not any(map(_CUT_SHORT.search, report)), f"{path}: {TRUNCATED}")
    with stored.open("rb") as file:
        # In these, a packet states its size; in a stream of plain samples, the last is often short.
        has_packets = file.read(8).startswith((b"FLV", b"Creative"))
    require(not (has_packets and any("Packet corrupt" in line for line in report)), f"{path}: {TRUNCATED}")
    if status:
        require(not any("matches no streams" in line for line in report), f"{path}: it has no sound")
        cause = report[-1].rpartition(": ")[2] if report else "no reason given"
        raise SepnetError(f"{path}: not readable as audio, by ffmpeg either ({cause})")
    damage = [line for line in report if _DAMAGE.search(line) and not _is_padding(stored, line)]
    require(has_tags or not damage, f"{path}: truncated or damaged ({damage and damage[-1]})")


def _is_padding(stored: Path, complaint: str) -> bool:
    """Whether only zeros follow the place that it names, as where a recorder has reserved room.

    Zeros before the end that the file states are sound that is missing, as in an unfinished download.
    """
    place = re.search(r"at pos (\d+)", complaint)
    if not place:
        return False
    start = int(place[1])
    with mapped(stored) as content:
        is_missing = start < (stated_end(content) or 0) <= len(content)
        return not is_missing and are_zeros_from(content, start)
