"""Hold what a file's header claims against what the file holds. A header's length is not the end of the sound."""

import mmap
import re
import struct
from enum import Enum, auto
from pathlib import Path

import numpy as np
import soundfile

from sepnet.data.audio.joins import is_joined

UNKNOWN_LENGTH = 1 << 62  # libsndfile's number of frames where it cannot tell
STREAMED = 0x7F000000  # writers to a pipe put a size at least this large in the header
_NEAR = (1 << 31) - STREAMED  # to 2 or 4 GiB, where those sizes lie
_LARGEST_RIFF = 1 << 32  # bytes; libsndfile reads no further
_ALIKE, _COMPARED = 0.3, 1 << 20  # the most by which the shares of the byte values may differ, in so many bytes
_LEAST_UNCLAIMED = 1024  # bytes after a WAV's last chunk that are taken for sound

# MPEG audio, by (is MPEG-1, layer): kbit/s for the indices from 1, and samples in a frame.
_LOW_RATES = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_MPEG = {
    (True, 2): ((32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384), 1152),
    (True, 3): ((32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320), 1152),
    (False, 2): (_LOW_RATES, 1152),
    (False, 3): (_LOW_RATES, 576),
}
_FLAC_FRAME = re.compile(rb"\xff[\xf8\xf9]")


class Claim(Enum):
    """What libsndfile's idea of the length is worth."""

    TRUE = auto()
    TRUNCATED = auto()  # the file has lost its end
    OVERESTIMATE = auto()  # the file is whole, and libsndfile will read all of it and then stop early
    STALE = auto()  # a WAV's size was not updated, and its sound runs to the end of the file
    TRAILING = auto()  # a WAV is followed by bytes that are no chunk, and are unlike its sound
    UNFINISHED = auto()  # an Ogg stream stops after a whole page, with no mark of its end; RFC 7845 allows that
    JOINED = auto()  # a further file follows the first
    PARTIAL = auto()  # libsndfile would read only part of it


def mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def are_zeros_from(content: mmap.mmap, start: int) -> bool:
    return not re.compile(rb"[^\0]").search(content, start)


def judge_container(content: mmap.mmap) -> Claim:
    """What can be told without knowing the codec."""
    if content[:4] == b"OggS":
        return _judge_ogg(content)
    if is_joined(content):
        return Claim.JOINED
    if content[:4] != b"RIFF":
        return Claim.TRUE
    if content[8:12] == b"WAVE":
        return _judge_wav(content)
    return Claim.TRUNCATED if _is_cut(len(content), int.from_bytes(content[4:8], "little")) else Claim.TRUE


def check_claim(content: mmap.mmap, sound: soundfile.SoundFile) -> Claim:
    """For the open `sound`, whose bytes are `content`."""
    log = sound.extra_info
    if sound.format == "MP3":
        return _judge_mp3(content, sound.frames)
    if sound.format == "FLAC":
        return Claim.PARTIAL if sound.frames >= UNKNOWN_LENGTH or _flac_runs_on(content, sound.frames) else Claim.TRUE
    if sound.format == "OGG":
        if content.find(b"OggS\0\2", 1) > 0:  # a further stream begins
            return Claim.PARTIAL
        return Claim.PARTIAL if sound.frames >= UNKNOWN_LENGTH else Claim.TRUE
    if content[:4] == b"RIFF":  # see `judge_container`
        if len(content) > _LARGEST_RIFF:
            return Claim.PARTIAL
        return _judge_mp3(content, sound.frames) if sound.subtype.startswith("MPEG") else Claim.TRUE
    if not sound.frames:
        return Claim.PARTIAL
    if sound.format == "NIST":
        count = re.search(rb"sample_count -i (\d+)", content[:1024])
        is_cut = count and int(count[1]) > sound.frames * sound.channels
    elif sound.format == "RF64":
        size = re.search(r"Data size : (\d+)", log)
        is_cut = size and int(size[1]) > len(content)
    else:
        sizes = re.search(r"(?:data|SSND|riff|Data Size) *: (\d+) \(should be (\d+)\)", log)
        is_cut = sizes and _is_cut(int(sizes[2]) + 1, int(sizes[1]))
    return Claim.TRUNCATED if is_cut else Claim.TRUE


def wav_data(content: mmap.mmap) -> tuple[int, int] | None:
    """Where a WAV's sound starts, and the size that is claimed for it."""
    offset = 12
    while offset + 8 <= len(content):
        name, size = struct.unpack_from("<4sI", content, offset)
        if name == b"data":
            return offset + 8, size
        offset += 8 + size + size % 2
    return None


def begins_metadata(head: bytes, longest: int) -> bool:
    """Whether the eight bytes after a WAV's sound begin a tag, or a chunk of less than `longest` bytes."""
    is_chunk = re.fullmatch(rb"[\w ]{4}", head[:4]) and int.from_bytes(head[4:8], "little") < longest
    return bool(is_chunk) or head.startswith((b"ID3", b"TAG", b"APET"))


def _is_cut(held: int, claimed: int) -> bool:
    """A claim that only stands in for a size says nothing."""
    is_open = claimed >= UNKNOWN_LENGTH or min(abs(claimed - limit) for limit in (1 << 31, 1 << 32)) <= _NEAR
    return held < claimed and not is_open


def _judge_wav(content: mmap.mmap) -> Claim:
    """From the sizes of its chunks alone."""
    start, size = wav_data(content) or (len(content), 0)
    if start + size > len(content) + 1:
        return Claim.TRUNCATED if _is_cut(len(content) - start, size) else Claim.TRUE
    for offset in (start + size + size % 2, start + size):  # some writers leave out the padding
        if content[offset : offset + 4] == b"RIFF":
            return Claim.JOINED
        if begins_metadata(content[offset : offset + 8], len(content)):
            return Claim.TRUE
    unclaimed = len(content) - start - size
    if not size:
        return Claim.STALE if unclaimed else Claim.TRUE
    if unclaimed <= _LEAST_UNCLAIMED or are_zeros_from(content, start + size):
        return Claim.TRUE
    claimed, rest = (
        np.frombuffer(content[first : first + min(count, _COMPARED)], np.uint8)
        for first, count in ((start, size), (start + size, unclaimed))
    )
    before, after = (np.bincount(values // 8, minlength=32) / len(values) for values in (claimed, rest))
    return Claim.STALE if np.abs(before - after).sum() / 2 < _ALIKE else Claim.TRAILING


def _judge_ogg(content: mmap.mmap) -> Claim:
    """By whether the last page is whole, and says that it ends its stream. A tag may follow it."""
    page = content.rfind(b"OggS\0")
    header = content[page : page + 27]
    if page < 0 or len(header) < 27:
        return Claim.TRUNCATED
    lengths = content[page + 27 : page + 27 + header[26]]
    if page + 27 + header[26] + sum(lengths) > len(content):
        return Claim.TRUNCATED
    return Claim.TRUE if header[5] & 4 else Claim.UNFINISHED


def _judge_mp3(content: mmap.mmap, claimed: int) -> Claim:
    """Count the frames. Without a Xing index, libsndfile guesses the length from the first one's size."""
    offset, frames, samples, indexed, formats = 0, 0, 0, None, set()
    while 0 <= offset < len(content) - 4:
        if content[offset : offset + 3] == b"ID3":
            offset += 10 + sum(byte << 7 * (3 - n) for n, byte in enumerate(content[offset + 6 : offset + 10]))
            continue
        frame = _mpeg_frame(content[offset : offset + 4])
        following = content[offset + frame[0] : offset + frame[0] + 4] if frame else b""
        # In a tag or in damage, a lone sync word is chance.
        if not frame or not (len(following) < 4 or following[:3] in (b"TAG", b"ID3", b"APE") or _mpeg_frame(following)):
            offset = content.find(b"\xff", offset + 1)
            continue
        index = None if frames else re.search(rb"(?s)(?:Xing|Info)\0\0\0.(....)", content[offset : offset + 52])
        if index:
            indexed = int.from_bytes(index[1], "big")
        formats.add(frame[2:])
        offset, frames, samples = offset + frame[0], frames + 1, samples + frame[1]
    if len(formats) != 1:  # it changes its rate or its channels on the way, or is of a kind that is not counted here
        return Claim.PARTIAL
    if indexed:
        return Claim.TRUNCATED if frames < indexed else Claim.TRUE if frames <= indexed + 1 else Claim.PARTIAL
    return Claim.OVERESTIMATE if claimed >= samples else Claim.PARTIAL


def _mpeg_frame(header: bytes) -> tuple[int, int, int, bool] | None:
    """The bytes, samples and rate of the frame with this header, and whether it is mono."""
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    speed, rate_index, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    is_synced = header[0] == 0xFF and header[1] >= 0xE0
    if not is_synced or version == 1 or layer not in (2, 3) or speed in (0, 15) or rate_index == 3:
        return None
    speeds, samples = _MPEG[version == 3, layer]
    rate = (44100, 48000, 32000)[rate_index] // {3: 1, 2: 2, 0: 4}[version]
    return 125 * samples * speeds[speed - 1] // rate + padding, samples, rate, header[3] >> 6 == 3


def _flac_runs_on(content: mmap.mmap, claimed: int) -> bool:
    """Whether another stream follows, or two late frames in a row are numbered past the claimed end."""
    start = content.find(b"fLaC")
    if content.find(b"fLaC\0\0\0\x22", start + 1) > 0:  # where a tag came first, and hid the opening
        return True
    block = int.from_bytes(content[start + 10 : start + 12], "big")
    tail, numbers = content[-(1 << 18) :], set()
    for sync in _FLAC_FRAME.finditer(tail):
        header = tail[sync.start() : sync.start() + 16]
        number = header[4:].decode("utf-8", "surrogateescape")[:1]  # frames are numbered as UTF-8 characters
        if number and any(_crc8(header[:length]) == 0 for length in range(6, 12)):
            numbers.add((header[1:4], ord(number)))
    return any(n * block >= claimed and (kind, n - 1) in numbers and (kind, n - 2) in numbers for kind, n in numbers)


def _crc8(data: bytes) -> int:
    remainder = 0
    for byte in data:
        remainder ^= byte
        for _ in range(8):
            remainder = (remainder << 1 ^ 0x07 * (remainder >> 7)) & 0xFF
    return remainder
