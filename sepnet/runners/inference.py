"""Run a separator on audio at any rate."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from sepnet.data.audio import resample
from sepnet.errors import require, require_count
from sepnet.frontend.filterbank import frame_means, frames_to_samples
from sepnet.models import Separation, Separator
from sepnet.models.masks import ratio_masks

_SHARING_HOP = 0.008  # seconds


def separate(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Tensor:
    """(channel, time) at any rate and length -> (source, channel, time) at that rate.

    `cues` are the side signals that the model takes, (..., time) and aligned with the audio.
    """
    audio = torch.as_tensor(audio)
    require(audio.ndim == 2, f"audio must be (channel, time), not of shape {tuple(audio.shape)}")
    require_count(1, sample_rate=sample_rate)
    return separate_piece(model, audio, sample_rate, **cues).sources[0]


@torch.no_grad()
def separate_piece(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Separation:
    """One call of the model, as a batch of one whose sources are at the audio's rate and on its device."""
    require(isinstance(model, Separator), f"{type(model).__name__} does not separate; use `sepnet segment`")
    model.check_input(audio[None])
    for name, cue in cues.items():
        require(
            cue.shape[-1] == audio.shape[-1],
            f"{name} has {cue.shape[-1]} samples, and the audio {audio.shape[-1]}",
        )
    # Without its offset, or the resampler's zero padding would put a step at each end of an anchor.
    prepared = {
        name: for_model(model, cue - cue.mean(-1, True), sample_rate)[None] for name, cue in cues.items()
    }
    result = model(for_model(model, audio, sample_rate)[None], **prepared)
    sources = resample(result.sources.to(audio), model.sample_rate, sample_rate)
    sources = nn.functional.pad(sources, (0, audio.shape[-1] - sources.shape[-1]))
    if sample_rate != model.sample_rate:
        sources = sources + _shares(sources, sample_rate) * (audio - sources.sum(1))
    return replace(result, sources=sources)


def for_model(model: Separator, signal: Tensor, sample_rate: int) -> Tensor:
    return resample(signal.to(model.device), sample_rate, model.sample_rate)


def _shares(sources: Tensor, sample_rate: int) -> Tensor:
    """Who gets the sound above the model's band: whoever has most treble at that moment."""
    hop = max(1, round(_SHARING_HOP * sample_rate))
    treble = sources.diff(n=2, prepend=sources[..., :1].expand(-1, -1, -1, 2))
    treble = treble / treble.abs().max().clamp(min=torch.finfo(sources.dtype).tiny)
    power = frame_means(treble.square().sum(2, keepdim=True), hop)
    return frames_to_samples(ratio_masks(power), hop, sources.shape[-1])
