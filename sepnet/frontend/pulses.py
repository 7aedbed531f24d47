"""The frequency-pulse converter of Iwasa et al. (section 3.1)."""

import torch
from torch import Tensor, nn

from sepnet.kernels.dispatch import fused_form
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require_positive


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
    @eager
    def forward(self, bands: Tensor, reference: Tensor | float = 1.0) -> Tensor:
        """(..., band, time) -> boolean pulses of that shape. `reference` is an RMS amplitude."""
        bands, padding = bands.detach(), -bands.shape[-1] % self.period
        whole = nn.functional.pad(bands, (0, padding)) if padding else bands
        periods = whole.unflatten(-1, (-1, self.period))
        rms = torch.linalg.vector_norm(periods, dim=-1) / self.period**0.5
        share = 1 + (20 * torch.log10(rms / reference + 1e-12) + self.headroom) / self.dynamic_range
        open_for = (share * self.period).clamp(0, self.period).long()  # samples of each period
        if fused := fused_form("pulses", bands):
            return fused.upward_crossings(bands, open_for, self.period)
        positive = bands > 0
        crossings = nn.functional.pad(positive[..., 1:] & ~positive[..., :-1], (1, 0))
        gate = torch.arange(self.period, device=bands.device) < open_for[..., None]
        return crossings & gate.flatten(-2)[..., : bands.shape[-1]]
