"""The tone sequences of Krishnan, Elhilali and Shamma. Each is (part, time) at 16 kHz."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sepnet.data.scenes.synthetic import tone_bursts

TONE_SETTINGS = {"pitch": False, "pull": 0.01, "inertia": 1.0}  # those of experiment=tone_streams
_BEATS, _PERIOD, _LENGTH, _DURATION = 10, 0.25, 0.1, 2.7
_ON_BEAT = [0.05 + _PERIOD * beat for beat in range(_BEATS)]


def _sequence(frequencies: Sequence[float], delay: float = 0.0, length: float = _LENGTH) -> Tensor:
    """The frequencies together, on every beat."""
    onsets = [onset + delay for onset in _ON_BEAT]
    return torch.stack([tone_bursts([hz] * _BEATS, onsets, length, _DURATION) for hz in frequencies]).sum(0)


def alternating() -> Tensor:
    """Fig. 2A."""
    return torch.stack([_sequence([500]), _sequence([1400], _PERIOD / 2)])


def synchronous() -> Tensor:
    """The control: the same tones together."""
    return torch.stack([_sequence([500]), _sequence([1400])])


def crossing() -> Tensor:
    """Fig. 2B: a rising and a falling sequence. The parts are the lower and the upper tones, which bounce."""
    octaves = torch.linspace(-1, 1, _BEATS).tolist()
    tones = [(900 * 2**o, t) for o, t in zip(octaves, _ON_BEAT, strict=True)]
    tones += [(900 * 2**-o, t + _PERIOD / 2) for o, t in zip(octaves, _ON_BEAT, strict=True)]
    halves = [[tone for tone in tones if (tone[0] > 900) == upper] for upper in (False, True)]
    return torch.stack([tone_bursts([f for f, _ in h], [t for _, t in h], _LENGTH, _DURATION) for h in halves])


def briefly_synchronous() -> Tensor:
    """Fig. 2C: a new tone joins a sequence for one beat."""
    return torch.stack([_sequence([500]), tone_bursts([1400], _ON_BEAT[6:7], _LENGTH, _DURATION)])


def gliding() -> Tensor:
    """Two alternating sequences that rise an octave, so the lower passes through the upper's earlier frequencies."""
    onsets, duration = [0.05 + _PERIOD * beat for beat in range(14)], 3.7
    rise = [2 ** (beat / 13) for beat in range(14)]
    return torch.stack(
        [
            tone_bursts([hz * factor for factor in rise], [onset + delay for onset in onsets], _LENGTH, duration)
            for hz, delay in ((310, 0), (560, _PERIOD / 2))
        ]
    )


def desynchronised(delay: float = 0.06) -> Tensor:
    """Fig. 2D: two pairs of tones that overlap, with onsets `delay` seconds apart."""
    return torch.stack([_sequence([400, 1300], length=0.14), _sequence([750, 2200], delay, 0.14)])


def complexes() -> Tensor:
    """Fig. 3: harmonics of 500 and of 630 Hz in turn."""
    return torch.stack(
        [_sequence([n * hz for n in range(1, 6)], delay) for hz, delay in ((500, 0), (630, _PERIOD / 2))]
    )


def shares(sources: Tensor, parts: Tensor) -> Tensor:
    """How much of each part's amplitude each source holds: (part, source)."""
    return parts @ sources.T / parts.square().sum(1, keepdim=True)
