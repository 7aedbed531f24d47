"""Remember a source from clean recordings of it."""

import logging
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.inference.chunks import diarize
from sepnet.inference.diarization.extraction import follows_talkers
from sepnet.models import Model, TemporalCoherence
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger("sepnet")
_PIECE = 10  # seconds
_PIECES = 6  # of a recording; more hardly move an average
_SHORTEST = 0.5  # seconds
_SOME = 0.2  # of a sample's speech; less than this of another voice is no news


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
    if follows_talkers(model) and audio.std() > 0:
        model.remember(torch.zeros_like(model.memory))  # or an earlier voice would be sought in the sample
        audio = _main_talkers_turns(model, audio, sample)
    template = template_of(model, audio)
    require(audio.std() > 0 and template.any(), f"{sample}: is silent, so there is no voice to look for")
    model.remember(template)
    model.labels = [sample.stem]


def _main_talkers_turns(model: TemporalCoherence, audio: Tensor, sample: Path) -> Tensor:
    """Joined end to end. A piece of hiss or of another voice would weigh as much in the template as the voice."""
    rate, seconds = model.sample_rate, defaultdict[str, float](float)
    turns = diarize(model, audio, rate)
    if not turns:
        _LOG.warning("sepnet: %s: seems to hold no speech, so its voice is unlikely to be found", sample)
        return audio
    for turn in turns:
        seconds[turn.talker] += turn.end - turn.start
    main = max(seconds, key=seconds.__getitem__)
    if seconds[main] < (1 - _SOME) * sum(seconds.values()):
        _LOG.warning("sepnet: %s: seems to hold %d talkers; the one who says most is taken", sample, len(seconds))
    own = [turn for turn in turns if turn.talker == main]
    return torch.cat([audio[:, round(turn.start * rate) : round(turn.end * rate)] for turn in own], 1)
