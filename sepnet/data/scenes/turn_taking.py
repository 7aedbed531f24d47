"""Who speaks when in a training scene."""

import random

import torch
from torch import Tensor, nn

from sepnet.data.scenes.random_sounds import log_uniform

_TURN = (0.7, 6.0)  # seconds
_OVERLAPPED = 0.6  # of the changes of talker; the others have a pause
_OVERLAP, _PAUSE = (0.15, 1.5), (0.0, 0.7)  # seconds
_FADE = 0.02  # seconds, where a turn begins or ends
_SNAP = 8  # fades either side, within which a cut moves to the quietest


def plan_turns(talkers: int, duration: float, chance: random.Random) -> list[list[tuple[float, float]]]:
    """For each talker, the start and end of their turns, as shares of the scene. Everyone has one."""
    order = list(range(talkers))
    lengths = [log_uniform(chance, *_TURN) for _ in order]
    while sum(lengths) < duration:
        order.append(chance.choice([talker for talker in range(talkers) if talker != order[-1]]))
        lengths.append(log_uniform(chance, *_TURN))
    turns: list[list[tuple[float, float]]] = [[] for _ in range(talkers)]
    start = 0.0
    for number, (talker, length) in enumerate(zip(order, lengths, strict=True)):
        end = start + length / sum(lengths)
        is_overlapped = chance.random() < _OVERLAPPED
        lead = (
            chance.uniform(*_OVERLAP) if is_overlapped else -min(chance.uniform(*_PAUSE), (end - start) * duration / 3)
        )
        turns[talker].append((start - lead / duration if number else 0.0, end))
        start = end
    return turns


def gated(sound: Tensor, turns: list[tuple[float, float]], sample_rate: int) -> Tensor:
    """(time,) -> the same, silent outside the turns. A cut in mid-vowel would be a cue that no conversation gives."""
    hop = round(_FADE * sample_rate)
    power = nn.functional.pad(sound, (0, -len(sound) % hop)).view(-1, hop).square().mean(1)

    def quietest_near(share: float) -> int:
        frame = min(max(round(share * len(power)), 0), len(power))
        if frame in (0, len(power)):
            return frame
        first = max(frame - _SNAP, 0)
        return first + int(power[first : frame + _SNAP].argmin())

    is_open = torch.zeros_like(power)
    for start, end in turns:
        is_open[quietest_near(start) : quietest_near(end)] = 1
    return sound * nn.functional.interpolate(is_open[None, None], scale_factor=hop, mode="linear")[0, 0, : len(sound)]
