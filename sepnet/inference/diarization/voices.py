"""What the fit to one chunk leaves for the grouping over the whole recording."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeGuard

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor, nn

from sepnet.frontend.level import downmix
from sepnet.models import Separator
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.division import Division
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.network import HOP
from sepnet.models.coherence.stream_order import is_doubtful
from sepnet.models.coherence.voiceprint import STEP

STEP_SECONDS = HOP * STEP
_SYLLABLE, _PHRASE = 5, 25  # steps
_PAUSE = 0.03  # of a phrase's power; a fainter syllable is a breath, or the room
_LEAK = 0.15  # a unit with less than this share of a syllable's power holds mostly what has leaked from the others


class Voices(NamedTuple):
    """One chunk's units, a step at a time.

    Attributes:
        prints: (unit, step, size); the sum over any steps points to their voiceprint.
        power: of each unit's speech, at the recording's own level, (unit, step).
        sureness: that power, with each cell's weighted by its log odds of speech, (unit, step).
        pitches: how much of that speech is at each pitch, (unit, step, pitch).
        talkers: the chances that none, one, and more than one talker speak, (step, 3).
        energies: of the chunk's background and of the whole chunk, (2,).
    """

    prints: np.ndarray
    power: np.ndarray
    sureness: np.ndarray
    pitches: np.ndarray
    talkers: np.ndarray
    energies: np.ndarray

    @property
    def presence(self) -> np.ndarray:
        """How surely each unit holds a voice of its own, from 0 to 1: (unit, step)."""
        power = uniform_filter1d(self.power, _SYLLABLE, axis=1).clip(min=0)
        whole = power.sum(0)
        shares = power / (whole + np.finfo(float).tiny)
        is_audible = whole / (whole + _PAUSE * uniform_filter1d(whole, _PHRASE).clip(min=0) + np.finfo(float).tiny)
        return (1 - self.talkers[:, 0]) * is_audible * shares**2 / (shares**2 + _LEAK**2)


class Shares(NamedTuple):
    """One chunk's cells, in half precision.

    Attributes:
        units: each unit's share, (frame, unit, band).
        speech: the share that is speech, (frame, band).
    """

    units: np.ndarray
    speech: np.ndarray


def doubtful_talkers(chunks: Iterable[Voices], members: Iterable[np.ndarray]) -> np.ndarray:
    """Which talkers' sound is far less surely speech than another's. `members` are (unit, step, talker)."""
    sureness, power = sum(
        np.tensordot([voices.sureness, voices.power], own) for voices, own in zip(chunks, members, strict=True)
    )  # type: ignore[misc]
    return is_doubtful(torch.from_numpy(sureness / (power + np.finfo(float).tiny))).numpy()


def follows_talkers(model: Separator) -> TypeGuard[LearnedCoherence]:
    """Not where attention to a pitch picks the streams, nor where a subclass has its own way to group."""
    if not isinstance(model, LearnedCoherence):
        return False
    is_own = all(getattr(type(model), name) is getattr(LearnedCoherence, name) for name in ("forward", "group", "fit"))
    return is_own and model.pitch_range is None


@torch.no_grad()
def find_voices(model: LearnedCoherence, mixtures: Tensor, scales: list[float]) -> Iterator[tuple[Voices, Shares]]:
    """For each of the chunks, (batch, channel, time), which have been divided by their `scales`."""
    cells = model.channels(downmix(mixtures))
    division = divide_voices(model, cells)
    for item, scale in enumerate(scales):
        level = scale**2 * float(mixtures[item].cpu().double().square().mean())
        yield voices_of(model.channels, cells, division, item, level)


def divide_voices(model: LearnedCoherence, cells: Cells) -> Division:
    countable = model.channels.counter.most
    # The others may be more than the streams that are left for them, and must still be parted from the wanted voice.
    most = countable if model.grouping.counts or model.memory.any() else min(model.streams, countable)
    return model.divide(cells, Focus(), most)


def voices_of(
    channels: LearnedChannels,
    cells: Cells,
    division: Division,
    item: int,
    level: float,
    first: int = 0,
    voiceprint: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Voices, Shares]:
    """Of one item, whose power was `level` before it was brought to one, from its frame `first` on."""
    whole, log_odds = cells.power[item, first:], cells.speech[item, first:]
    shares, speech = division.shares[item, first:][:, division.in_use[item]], division.speech[item, first:]
    power = (shares * speech[:, None]).transpose(0, 1).square() * whole  # (unit, frame, band)
    talkers = _by_step(cells.talkers[item, None, first:].softmax(-1))[0]
    is_nobody = talkers.new_tensor([1, 0, 0])
    energies = torch.stack([((1 - speech).square() * whole).sum(), whole.sum()])
    voices = Voices(
        prints=_on_host((voiceprint or channels.voiceprint)(power), torch.float32),
        power=level * _on_host(_by_step(power.sum(-1, keepdim=True))[..., 0], torch.float64),
        sureness=level * _on_host(_by_step((power * log_odds).sum(-1, keepdim=True))[..., 0], torch.float64),
        pitches=_on_host(channels.pitch_salience(power[:, ::STEP]), torch.float32),
        talkers=_on_host(talkers.where(division.has_speech[item], is_nobody), torch.float64),
        energies=level * _on_host(energies, torch.float64),
    )
    return voices, Shares(_on_host(shares, torch.float16), _on_host(speech, torch.float16))


def _by_step(values: Tensor) -> Tensor:
    """The mean around every `STEP`th frame: (batch, frame, value) -> (batch, step, value)."""
    padded = nn.functional.pad(values.mT, (STEP // 2, STEP // 2), mode="replicate")
    return nn.functional.avg_pool1d(padded, STEP + 1, STEP).mT


def _on_host(values: Tensor, dtype: torch.dtype) -> np.ndarray:
    return values.cpu().to(dtype).numpy()
