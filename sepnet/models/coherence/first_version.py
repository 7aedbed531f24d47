"""The learned channels as checkpoints of format 1 hold them.

Their network cannot say what is speech. It gives a noise features of its own, so the fit finds it as it finds a talker,
and a small voiceprint network then says which streams are speech.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.network import BANDS
from sepnet.models.coherence.source_counting import SourceCounter
from sepnet.models.coherence.voiceprint import STEP
from sepnet.models.layers import ConvolutionBlock

_WIDTH = 128
_FLOOR = 0.05  # under the logarithm, beside the stream's own level
_REACH = 12  # of every second frame, either side, that one vector is pooled over
MOST_SOURCES = 3
_SURE = 30.0  # log odds
# Log odds. Between the first two, a stream is speech if it lies within the gap of the likeliest.
_NO_SPEECH, _SURE_SPEECH, _SPEECH_GAP = -4.0, 4.0, 2.5


class FirstVoiceprint(nn.Module):
    """Convolutions over a stream's log spectrum, pooled over the time for which it sounds. See `VoiceprintNetwork`."""

    size = 64
    same_voice, remembered_voice = 0.7, 0.25

    def __init__(self) -> None:
        super().__init__()
        blocks = [ConvolutionBlock(_WIDTH, dilation) for dilation in (1, 2, 3)]
        self.frames = nn.Sequential(
            nn.Linear(BANDS, _WIDTH), *blocks, nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 2 * _WIDTH)
        )
        self.head = nn.Sequential(nn.LayerNorm(4 * _WIDTH), nn.Linear(4 * _WIDTH, self.size + 1))

    def forward(self, power: Tensor) -> Tensor:
        """(stream, frame, band) -> (stream, step, size)."""
        moments = nn.functional.avg_pool1d(self._moments(power).mT, 2 * _REACH + 1, STEP // 2, _REACH).mT
        return moments[..., :1] * nn.functional.normalize(self._outputs(moments)[..., :-1], dim=-1)

    def speech_odds(self, power: Tensor) -> Tensor:
        """(stream, frame, band) -> (stream,)."""
        return self._outputs(self._moments(power).sum(1))[:, -1]

    def _moments(self, power: Tensor) -> Tensor:
        """Each frame's weight, and that times its activations and their squares."""
        power = power[:, ::2]
        loudness = power.mean(-1, keepdim=True)
        level = loudness.square().sum(1, keepdim=True) / (loudness.sum(1, keepdim=True) + 1e-12) + 1e-12
        hidden = self.frames(torch.log((power / level + 1e-12).sqrt() + _FLOOR) + 1.5).to(power.dtype).relu()
        weights = loudness / (loudness + 0.03 * level) + 1e-6
        return torch.cat([weights, weights * hidden, weights * hidden.square()], -1)

    def _outputs(self, moments: Tensor) -> Tensor:
        mean, square = (moments[..., 1:] / moments[..., :1]).chunk(2, -1)
        spread = (square - mean.square()).clamp(min=1e-4).sqrt()
        return self.head(torch.cat([mean, spread], -1)).to(moments.dtype)


class FirstChannels(LearnedChannels):
    voiceprint: FirstVoiceprint  # type: ignore[assignment]

    def _add_heads(self, width: int) -> None:
        self.voiceprint = FirstVoiceprint()
        self.judge = SourceCounter(width, MOST_SOURCES)
        self.harmonics = None

    @property
    def counter(self) -> SourceCounter:  # type: ignore[override]
        return self._modules["judge"]  # type: ignore[return-value]  # its name in the checkpoints

    def embed(self, power: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Every cell goes to the fit, and any frame may hold several talkers."""
        features, context = (values.to(power.dtype) for values in self.network(*inputs))
        talkers = _SURE * torch.arange(3, device=power.device).to(power).expand(*power.shape[:2], 3)
        return [features, context, torch.full_like(power, _SURE), talkers]

    @torch.no_grad()
    def are_talkers(self, cells: Cells, shares: Tensor, in_use: Tensor) -> Tensor:
        """By comparison among the streams, since babble is a little like speech and a whisper not very."""
        log_odds = self.voiceprint.speech_odds(cells.power_of(shares).flatten(0, 1)).view(in_use.shape)
        likeliest = log_odds.masked_fill(~in_use, -torch.inf).amax(-1, keepdim=True)
        return in_use & (log_odds > (likeliest - _SPEECH_GAP).clamp(_NO_SPEECH, _SURE_SPEECH))


def holds_first_channels(state_dict: Mapping[str, Tensor], prefix: str) -> bool:
    return f"{prefix}voiceprint.frames.0.weight" in state_dict


def channels_for(state_dict: Mapping[str, Tensor], prefix: str, present: LearnedChannels) -> LearnedChannels:
    """The `present` channels if the stored ones are of their kind, and else that kind around the same network."""
    is_first = holds_first_channels(state_dict, prefix)
    is_stored = any(key.startswith(f"{prefix}voiceprint.") for key in state_dict)
    if not is_stored or is_first == isinstance(present, FirstChannels):
        return present
    sizes = present.width, present.depth, present.harmonic_depth
    with torch.random.fork_rng(devices=[]):
        channels = (FirstChannels if is_first else LearnedChannels)(present.stft, *sizes)
    channels.network = present.network
    for name, part in channels.named_children():
        before = dict(present.named_children()).get(name, present.counter)
        part.requires_grad_(any(weight.requires_grad for weight in before.parameters()))
    return channels.to(present.frequencies).train(present.training)
