"""Remember a source from clean recordings of it."""

import logging
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.inference.chunks import diarize
from sepnet.inference.diarization.voices import follows_talkers
from sepnet.models import Model, TemporalCoherence
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger("sepnet")
_PIECE = 10  # seconds
_PIECES = 6  # of a recording; more hardly move an average
_SHORTEST = 0.5  # seconds


@torch.no_grad()
def template_of(model: TemporalCoherence, audio: Tensor) -> Tensor:
    """The sum of the templates of a recording's first pieces; `audio` is (channel, time) at the model's rate."""
    pieces = audio.split(_PIECE * model.sample_rate, dim=1)[:_PIECES]
    return torch.stack([model.template(piece) for piece in pieces]).sum(0)


def enrol(model: Model, sample: Path) -> None:
    """Make the model look for the voice in that file, and name its first output after the file."""
    if not isinstance(model, TemporalCoherence):
        raise SepnetError(f"{type(model).__name__} cannot look for a voice; use --voice with model=coherence")
    audio, rate = read_audio(sample, model.sample_rate)
    require(audio.shape[1] >= _SHORTEST * rate, f"{sample}: too short to know a voice by; give a few seconds")
    template = template_of(model, audio)
    require(audio.std() > 0 and template.any(), f"{sample}: is silent, so there is no voice to look for")
    model.remember(torch.zeros_like(template))  # or an earlier voice would be sought in the sample
    if follows_talkers(model) and not diarize(model, audio[:, : _PIECES * _PIECE * rate], rate):
        _LOG.warning("sepnet: %s: seems to hold no speech, so its voice is unlikely to be found", sample)
    model.remember(template)
    model.labels = [sample.stem]
