"""Find files that were joined end to end. Ogg, MP3 and MPEG streams may be; of these, only the first would be read."""

import mmap
import re

_MATROSKA, _ASF = b"\x1aE\xdf\xa3", b"0&\xb2u"
_OPENING = re.compile(
    rb"(?s)\0?((RIFF|RF64)....(WAVE|AVI )|FORM....AIF|....ftyp|riff|caff|\.snd|fLaC|FLV\x01|%b|%b)" % (_MATROSKA, _ASF)
)
_SEARCHED = (b"caff", b"fLaC", b"FLV\x01", _ASF)  # these state no size for the whole file


def is_joined(content: mmap.mmap) -> bool:
    """Whether a file opens where the first says that it ends. If it does not say, its own opening is looked for."""
    if not _OPENING.match(content[:16]):
        return False
    if content[4:8] == b"ftyp":
        return _has_second_movie(content)
    end = stated_end(content)
    if end is not None and end <= len(content):
        return bool(_OPENING.match(content[end : end + 16]))
    start = 8 if content[:4] in (b"RIFF", b"RF64", b"FORM") else 0  # past the size
    return content.find(content[start : start + 8], start + 8) > 0


def stated_end(content: mmap.mmap) -> int | None:
    """A writer to a pipe gives none, or one far past the end."""
    kind = content[:4]
    if kind in _SEARCHED:
        return None
    if kind == _MATROSKA:  # its header, and then its segment
        return _after_element(content, _after_element(content, 0))
    if kind == b".snd":
        return int.from_bytes(content[4:8], "big") + int.from_bytes(content[8:12], "big")
    if kind == b"riff":  # Wave64
        return int.from_bytes(content[16:24], "little") or None
    size = int.from_bytes(content[20:28] if kind == b"RF64" else content[4:8], "big" if kind == b"FORM" else "little")
    return 8 + size if size else None


def _after_element(content: mmap.mmap, start: int) -> int:
    """Of EBML, with a name of four bytes. The first set bit of its size tells how many bytes that has."""
    width = 9 - int.from_bytes(content[start + 4 : start + 5], "big").bit_length()
    size = int.from_bytes(content[start + 4 : start + 4 + width], "big") & ((1 << 7 * width) - 1)
    is_unknown = size == (1 << 7 * width) - 1
    return len(content) + 1 if is_unknown else start + 4 + width + size


def _has_second_movie(content: mmap.mmap) -> bool:
    """Among an MP4's boxes. A stream in fragments may repeat its header."""
    offset, names = 0, []
    while offset + 8 <= len(content):
        size = int.from_bytes(content[offset : offset + 4], "big")
        size = int.from_bytes(content[offset + 8 : offset + 16], "big") if size == 1 else size
        names.append(content[offset + 4 : offset + 8])
        offset += size if size >= 8 else len(content)
    return names.count(b"moov") > 1 and b"moof" not in names
