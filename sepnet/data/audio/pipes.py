"""Read and write sound while it flows. libsndfile would wait for whole blocks, and cannot write WAV to a pipe."""

import io
import logging
import os
import re
import select
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from sepnet.data.audio.headers import STREAMED, UNKNOWN_LENGTH, begins_metadata
from sepnet.validation import limits
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger("sepnet")
# Bytes in a sample, by libsndfile's name of its coding.
CODINGS = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_OPEN_ENDED = 0xFFFFFFFF  # the size in a header that is written before the length is known
_HEADER, _HEADER_BYTES = re.compile(rb"(?s)R(IFF|F64)....WAVE"), 12
_READ, _LONGEST_CHUNK = 1 << 14, 1 << 24  # bytes


class Layout(NamedTuple):
    sample_rate: int
    channels: int
    coding: str

    @property
    def frame_bytes(self) -> int:
        return self.channels * CODINGS[self.coding]


class PipeReader:
    """WAV, or the `raw` samples of that layout. `pipe` must be unbuffered, so that a read returns what has come."""

    def __init__(self, pipe: IO[bytes], name: str, raw: Layout | None = None) -> None:
        self.pipe, self.name = pipe, name
        self.recent: bytes | None = None  # the last bytes of sound, in which a further header may begin
        self.pending = self._read(_HEADER_BYTES)  # read, and not yet given out
        require(self.pending, f"{name}: holds no sound")
        self.bytes_left: int | None = None  # of sound, where the header knows
        self.header_gave_length = False
        if _HEADER.match(self.pending):
            self.layout = self._read_header()
            require(raw in (None, self.layout), f"{name}: is WAV, with its own rate and coding; drop raw.rate")
        else:
            require(raw, f"{name}: is not WAV; convert it with ffmpeg, or give raw.rate for samples with no header")
            assert raw
            self.layout = raw
        self.recent = b""
        limits.check_audio(name, 0, self.layout.channels, self.layout.sample_rate)

    def blocks(self) -> Iterator[Tensor]:
        """Each is (channel, time), as soon as it has come."""
        while True:
            if self.bytes_left == 0 and not self._runs_on():
                return
            came = self._some(min(_READ, self.bytes_left or _READ))
            self.bytes_left = self.bytes_left and self.bytes_left - len(came)
            self.pending += came
            if whole := len(self.pending) - len(self.pending) % self.layout.frame_bytes:
                samples, self.pending = self.pending[:whole], self.pending[whole:]
                yield self._decoded(samples)
            if not came:
                if self.bytes_left or len(self.pending) > 1:  # one byte may pad a WAV
                    _LOG.warning("sepnet: %s: was cut short", self.name)
                return

    def skip_backlog(self) -> None:
        """Drop the sound that is waiting to be read."""
        require(not self.pipe.seekable(), f"{self.name}: is a file, and skip_backlog would drop all of it")
        self.bytes_left = None
        while select.select([self.pipe], [], [], 0)[0] and (came := self._some(_READ)):
            self.pending += came
            self.pending = self.pending[len(self.pending) - len(self.pending) % self.layout.frame_bytes :]

    def _some(self, most: int) -> bytes:
        """Whatever comes next, and nothing only at the end."""
        while (came := self.pipe.read(most)) is None:  # some programs hand over a pipe that does not wait
            select.select([self.pipe], [], [])
        if self.recent is not None:
            seen = self.recent + came
            require(not _HEADER.search(seen), f"{self.name}: holds several WAV files end to end; join them with ffmpeg")
            self.recent = seen[-_HEADER_BYTES:]
        return came

    def _read(self, size: int) -> bytes:
        content = b""
        while len(content) < size and (came := self._some(size - len(content))):
            content += came
        return content

    def _read_header(self) -> Layout:
        self.pending, chunks = b"", {}
        while True:
            chunk = self._read(8)
            require(len(chunk) == 8, f"{self.name}: ends within its header")
            name, size = struct.unpack("<4sI", chunk)
            if name == b"data":
                break
            require(size < _LONGEST_CHUNK, f"{self.name}: its header is damaged")
            content = self._read(size + size % 2)
            if name in (b"fmt ", b"ds64"):
                chunks[name] = chunk + content
        if b"ds64" in chunks:  # RF64 keeps its sizes there
            size = int.from_bytes(chunks[b"ds64"][16:24], "little")
        self.bytes_left = size if size < (UNKNOWN_LENGTH if b"ds64" in chunks else STREAMED) else None
        self.header_gave_length = bool(self.bytes_left)
        try:
            found = soundfile.info(io.BytesIO(_riff(chunks.get(b"fmt ", b""), 0)))
        except soundfile.LibsndfileError as error:
            raise SepnetError(f"{self.name}: not readable as live sound ({error.error_string.rstrip('.')})") from error
        require(found.subtype in CODINGS, f"{self.name}: is coded as {found.subtype}; convert it with ffmpeg")
        layout, stated = Layout(found.samplerate, found.channels, found.subtype), chunks[b"fmt "][20:22]
        is_padded = int.from_bytes(stated, "little") > layout.frame_bytes  # as 24 bits in four bytes are
        require(not is_padded, f"{self.name}: its samples are padded; record them as S16_LE or S32_LE")
        return layout

    def _runs_on(self) -> bool:
        """Whether sound follows the length that the header gave, as when its writer could only guess."""
        following, self.bytes_left = self._read(9), None
        head = following.removeprefix(b"\0")  # one byte may pad a WAV
        if head[:4] == b"RIFF" or begins_metadata(head, _LONGEST_CHUNK) or len(following) < 2:
            while self._some(_READ):  # which refuses a further file
                pass
            return False
        if self.header_gave_length:
            _LOG.warning("sepnet: %s: runs past the length in its header; the rest is taken for sound", self.name)
        self.pending += following
        return True

    def _decoded(self, samples: bytes) -> Tensor:
        rate, channels, coding = self.layout
        with soundfile.SoundFile(io.BytesIO(samples), "r", rate, channels, coding, "LITTLE", "RAW") as sound:
            return torch.from_numpy(sound.read(dtype="float32", always_2d=True).T)


class PipeWriter:
    """Writes each block at once: as WAV, or with no header."""

    def __init__(self, pipe: IO[bytes], layout: Layout, has_header: bool) -> None:
        self.pipe, self.layout, self.has_header = pipe, layout, has_header
        self.written, self.has_clipped = 0, False
        if has_header:
            self._send(self._header(_OPEN_ENDED))

    def write(self, block: Tensor) -> None:
        """(channel, time)."""
        if not block.numel():
            return
        rate, _, coding = self.layout
        if coding != "FLOAT" and not self.has_clipped and block.abs().max() > 1:
            self.has_clipped = True
            _LOG.warning("sepnet: a source clips; turn the input down, or take a format of floats")
        coded = io.BytesIO()
        soundfile.write(coded, np.asarray(block.T), rate, coding, "LITTLE", "RAW")
        self.written += coded.getbuffer().nbytes
        self._send(coded.getvalue())

    def close(self) -> None:
        """A header that begins a file gets the true length."""
        header = self._header(self.written if self.written < STREAMED else _OPEN_ENDED)
        if self.has_header and self.pipe.seekable() and self.pipe.tell() == len(header) + self.written:
            self.pipe.seek(0)
            if not _appends(self.pipe):
                self._send(header)
            self.pipe.seek(0, os.SEEK_END)

    def _send(self, content: bytes) -> None:
        self.pipe.write(content)
        self.pipe.flush()

    def _header(self, size: int) -> bytes:
        (rate, channels, coding), frame = self.layout, self.layout.frame_bytes
        tag = 3 if coding == "FLOAT" else 1
        form = struct.pack("<HHIIHHH", tag, channels, rate, rate * frame, frame, 8 * CODINGS[coding], 0)
        return _riff(b"fmt " + struct.pack("<I", len(form)) + form, size)


def _riff(form: bytes, size: int) -> bytes:
    """A WAV's header, from its `fmt ` chunk and the bytes of its sound."""
    body = b"WAVE" + form + b"data" + struct.pack("<I", size)
    return b"RIFF" + struct.pack("<I", min(len(body) + size, _OPEN_ENDED)) + body


def _appends(file: IO[bytes]) -> bool:
    """As after the shell's `>>`, where every write goes to the end."""
    if os.name != "posix":
        return False
    import fcntl

    return bool(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_APPEND)
