"""One call of a model on audio at any rate and level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.audio.resampling import resample
from sepnet.inference.high_band import add_treble
from sepnet.models import Model, Separation, Separator
from sepnet.validation.errors import require

_SAFE_PEAKS = (1e-6, 1e6)  # outside them, squares leave the range of float32


class Chunk(NamedTuple):
    """A stretch of a recording, (channel, time), and the side signals that go with it. It begins at sample `start`."""

    audio: Tensor
    cues: dict[str, Tensor]
    is_last: bool = True
    start: int = 0


class Centred(NamedTuple):
    """Float32 at a safe level, the offset that was then taken away, and the scale that it was divided by."""

    audio: Tensor
    offset: Tensor
    scale: float

    @classmethod
    def of(cls, audio: Tensor) -> "Centred":
        peak = float(audio.abs().max())
        scale = peak if 0 < peak < float("inf") and not _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1] else 1.0
        scaled = (audio.double() / scale).float() if scale != 1 else audio.float()
        # Without offsets, or the resampler's zero padding would put a step at each end.
        offset = scaled.mean(-1, keepdim=True)
        return cls(scaled - offset, offset, scale)


def require_separator(model: object) -> None:
    name = type(model).__name__
    require(isinstance(model, Model), f"separate takes a model from sepnet.create or load, not a {name}")
    require(isinstance(model, Separator), f"{name} does not separate; use `sepnet segment`")


def separate_chunk(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Separation:
    """One call of the model, as a batch of one whose sources are at the audio's rate; all is on the audio's device."""
    ((centred, result),) = run_together(model, [Chunk(audio, cues)], sample_rate)
    return restored(result, centred, audio.dtype, sample_rate, model.sample_rate)


@torch.no_grad()
def run_together(model: Separator, chunks: Sequence[Chunk], sample_rate: int) -> list[tuple[Centred, Separation]]:
    """Chunks of one length as one batch. Each result is a batch of one at the model's rate, as if it had run alone."""
    model.check_input(chunks[0].audio[None])
    inputs = [Centred.of(chunk.audio) for chunk in chunks]
    cues = {name: torch.stack([chunk.cues[name] for chunk in chunks]) for name in chunks[0].cues}
    cues = {name: for_model(model, cue - cue.mean(-1, True), sample_rate) for name, cue in cues.items()}
    result = model(torch.stack([for_model(model, centred.audio, sample_rate) for centred in inputs]), **cues)
    if len(chunks) == 1:
        return [(inputs[0], result)]
    return [
        (centred, _item(result, item, count))
        for item, (centred, count) in enumerate(zip(inputs, _counts(result), strict=True))
    ]


@torch.no_grad()
def restored(
    result: Separation,
    centred: Centred,
    dtype: torch.dtype,
    sample_rate: int,
    model_rate: int,
    in_use: list[int] | None = None,
) -> Separation:
    """At the rate, level and length of the audio, and on its device. It uses up `centred`.

    What the model did not hear goes to the streams `in_use`, so that the others stay silent.
    """
    audio, offset, scale = centred
    sources = resample(result.sources.to(audio), model_rate, sample_rate)
    sources = nn.functional.pad(sources, (0, audio.shape[-1] - sources.shape[-1]))
    in_use = streams_in_use(result) if in_use is None else in_use
    heard = slice(None) if len(in_use) == sources.shape[1] else in_use  # a slice copies nothing
    sounding = sources[:, heard]
    in_silent_streams = 0.0 if isinstance(heard, slice) else sources.sum(1) - sounding.sum(1)
    sounding += _offset_shares(result, in_use).to(offset)[:, None, None] * offset
    if sample_rate != model_rate:
        add_treble(sounding, audio.add_(offset)[None].sub_(in_silent_streams), sample_rate, model_rate)
    sources[:, heard] = sounding
    return replace(
        result,
        sources=(sources.double() * scale if scale != 1 else sources).to(dtype),
        masks=result.masks.to(audio.device),
        score=None if result.score is None else result.score.to(audio.device),
        attributes={name: values.to(audio.device) for name, values in result.attributes.items()},
    )


def for_model(model: Separator, signal: Tensor, sample_rate: int) -> Tensor:
    return resample(signal.to(model.device, torch.float32), sample_rate, model.sample_rate)


def streams_in_use(result: Separation) -> list[int]:
    """Those of a batch of one that have a source. A model that leaves some free gives them NaN for `background`."""
    if "background" not in result.attributes:
        return list(range(result.sources.shape[1]))
    return result.attributes["background"][0].isfinite().nonzero()[:, 0].tolist()


def _offset_shares(result: Separation, in_use: list[int]) -> Tensor:
    """The background takes all of an offset, as it does of a drift. With no background, the streams share it."""
    shares = torch.ones(len(in_use))
    if "background" in result.attributes and (flags := result.attributes["background"][0, in_use].cpu()).any():
        shares = flags
    return shares / shares.sum()


def _counts(result: Separation) -> list[int]:
    """Each item's own number of sources. Those that only pad it to the batch's have no mask and no attributes."""
    is_own = result.masks.flatten(2).any(2)
    for values in result.attributes.values():
        is_own = is_own | values.isfinite()
    if not result.attributes:
        is_own = torch.ones_like(is_own)
    return (is_own * torch.arange(1, is_own.shape[1] + 1, device=is_own.device)).amax(1).tolist()


def _item(result: Separation, item: int, count: int) -> Separation:
    own = slice(item, item + 1), slice(count)
    return Separation(
        sources=result.sources[own],
        masks=result.masks[own],
        score=None if result.score is None else result.score[own[0]],
        attributes={name: values[own] for name, values in result.attributes.items()},
    )
