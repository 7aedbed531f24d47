"""The frequency-pulse converter of Iwasa et al. (section 3.1)."""

import torch
from torch import Tensor, nn

from sepnet.conversion import plain_settings
from sepnet.errors import require_positive
from sepnet.precision import full_precision


class PulseConverter(nn.Module):
    """A pulse at each upward zero crossing of a band, for a share of the time that grows with its amplitude.

    The pulses so lock to the waveform's phase, and their rate follows its level. It passes no gradient.

    Args:
        period: seconds in which each band is switched on and off once.
        headroom: dB under the reference from which a band fires at every cycle.
        dynamic_range: dB further down at which it falls silent.
    """

    @plain_settings
    def __init__(
        self, sample_rate: int = 48000, period: float = 0.008, headroom: float = 10.0, dynamic_range: float = 50.0
    ) -> None:
        super().__init__()
        require_positive(period=period, dynamic_range=dynamic_range)
        self.period, self.headroom, self.dynamic_range = (max(1, round(period * sample_rate)), headroom, dynamic_range)

    @full_precision
    def forward(self, bands: Tensor, reference: Tensor | float = 1.0) -> Tensor:
        """(..., band, time) -> boolean pulses of that shape. `reference` is an RMS amplitude."""
        positive = bands > 0
        crossings = nn.functional.pad(positive[..., 1:] & ~positive[..., :-1], (1, 0))
        periods = nn.functional.pad(bands, (0, -bands.shape[-1] % self.period)).unflatten(-1, (-1, self.period))
        level = 20 * torch.log10(periods.norm(dim=-1) / (self.period**0.5 * reference) + 1e-12)
        share = 1 + (level + self.headroom) / self.dynamic_range
        gate = (
            torch.arange(self.period, device=bands.device)
            < (share * self.period).clamp(0, self.period).long()[..., None]
        )
        return crossings & gate.flatten(-2)[..., : bands.shape[-1]]
