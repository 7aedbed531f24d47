"""`sepnet separate - --live`."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

from sepnet.config.values import as_list
from sepnet.data.audio.decoding import STANDARD_INPUT
from sepnet.data.audio.pipes import Layout, PipeReader, PipeWriter
from sepnet.inference.live.stream import LATENCY, Stream
from sepnet.models import Separator
from sepnet.validation.conversion import as_rate
from sepnet.validation.errors import require, require_choice, require_count

_FORMATS = {"wav": "FLOAT", "wav16": "PCM_16", "wav24": "PCM_24", "raw": "FLOAT", "raw16": "PCM_16"}
# By ffmpeg's names.
_RAW = {
    "s16le": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "f64le": "DOUBLE",
    "u8": "PCM_U8",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}
_UNSET = {
    "latency": LATENCY,
    "context": None,
    "skip_backlog": False,
    "raw.rate": None,
    "raw.channels": 1,
    "raw.coding": "s16le",
}


def refuse_own_keys(config: DictConfig) -> None:
    """For a command without --live, where they would do nothing."""
    for key, unset in _UNSET.items():
        require(OmegaConf.select(config, key, default=unset) == unset, f"{key} is a setting of --live alone")


def check(config: DictConfig) -> None:
    require(len(as_list(config.inputs)) == 1, "--live takes one input: - for the standard input, or a pipe or file")
    require(not config.anchor and config.track is None, "--live takes neither --anchor nor track")
    require_choice("format, with --live,", config.format, _FORMATS)
    require(
        sys.stdout and not sys.stdout.isatty(),
        "--live writes sound to the standard output; pipe it to a player or a file",
    )


def relay(model: Separator, config: DictConfig) -> None:
    """The sources go to the standard output as channels: all those of the first source, then of the second."""
    path = Path(str(as_list(config.inputs)[0]))
    is_standard = path == STANDARD_INPUT
    require(sys.stdin or not is_standard, "the standard input is closed; pipe sound in")
    with ExitStack() as files:
        pipe = files.enter_context(open(sys.stdin.fileno() if is_standard else path, "rb", 0, closefd=not is_standard))
        require(not pipe.isatty(), f"{path}: is a terminal; pipe sound in")
        reader = PipeReader(pipe, "the standard input" if is_standard else str(path), _raw_layout(config.raw))
        rate, channels, _ = reader.layout
        stream = Stream(model, rate, config.latency, config.context)
        sources = len(stream.feed(torch.zeros(channels, 0)))
        if config.progress:
            delay = f"{1000 * stream.latency:.0f} ms"
            print(f"sepnet: {sources} sources in {sources * channels} channels, {delay} late", file=sys.stderr)
        if config.skip_backlog:
            reader.skip_backlog()
        layout = Layout(rate, sources * channels, _FORMATS[config.format])
        try:
            _pump(reader, stream, PipeWriter(sys.stdout.buffer, layout, has_header=config.format.startswith("wav")))
        except BrokenPipeError:  # the player has stopped, and Python must not flush to it at its exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _pump(reader: PipeReader, stream: Stream, writer: PipeWriter) -> None:
    try:
        for block in reader.blocks():
            writer.write(stream.feed(block).flatten(0, 1))
        writer.write(stream.flush().flatten(0, 1))
    finally:
        writer.close()


def _raw_layout(raw: DictConfig) -> Layout | None:
    if raw.rate is None:
        return None
    require_count(1, **{"raw.channels": raw.channels})
    require_choice("raw.coding", raw.coding, _RAW)
    return Layout(as_rate(raw.rate), raw.channels, _RAW[raw.coding])
