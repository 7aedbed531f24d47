"""Run the model on a chunk, and keep what the grouping over the whole recording needs."""

from collections.abc import Callable, Iterator
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from sepnet.frontend.level import downmix
from sepnet.inference.diarization.voices import Shares, Voices
from sepnet.models import Separator
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.division import Division
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.voiceprint import STEP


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
    p_count = _by_step(cells.talkers[item, None, first:].softmax(-1))[0]
    is_nobody = p_count.new_tensor([1, 0, 0])
    energies = torch.stack([((1 - speech).square() * whole).sum(), whole.sum()])

    def summed(values: Tensor) -> np.ndarray:
        """The sum over the bands, at the recording's own level."""
        return level * _on_host(_by_step(values.sum(-1, keepdim=True))[..., 0], torch.float64)

    voices = Voices(
        prints=_on_host((voiceprint or channels.voiceprint)(power), torch.float32),
        power=summed(power),
        weighted_log_odds=summed(power * log_odds),
        pitches=_on_host(channels.pitch_salience(power[:, ::STEP]), torch.float32),
        p_count=_on_host(p_count.where(division.has_speech[item], is_nobody), torch.float64),
        energies=level * _on_host(energies, torch.float64),
    )
    return voices, Shares(_on_host(shares, torch.float16), _on_host(speech, torch.float16))


def _by_step(values: Tensor) -> Tensor:
    """The mean around every `STEP`th frame: (batch, frame, value) -> (batch, step, value)."""
    padded = nn.functional.pad(values.mT, (STEP // 2, STEP // 2), mode="replicate")
    return nn.functional.avg_pool1d(padded, STEP + 1, STEP).mT


def _on_host(values: Tensor, dtype: torch.dtype) -> np.ndarray:
    return values.cpu().to(dtype).numpy()
