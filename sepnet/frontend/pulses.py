"""The frequency-pulse converter of Iwasa et al. (section 3.1)."""

import torch
from torch import Tensor, nn

from sepnet.frontend.outline import Outline, upward_crossings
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
        open_for = self._open_for(rms / reference)
        if fused := fused_form("pulses", bands):
            return fused.upward_crossings(bands, open_for, self.period)
        return self._gated(upward_crossings(bands), open_for)

    @eager
    def of_outline(self, outline: Outline, reference: float = 1.0) -> Tensor:
        """As `forward`, for a bank whose hop is the period. It may use up the outline's `rises`."""
        open_for = self._open_for(outline.period_levels(self.period) / reference)
        if fused := fused_form("pulses", outline.energies):
            return fused.shut_gates(outline.rises, open_for, self.period)
        return self._gated(outline.rises, open_for)

    def _open_for(self, levels: Tensor) -> Tensor:
        """The samples of each period in which a band fires, from its level beside the reference."""
        share = 1 + (20 * torch.log10(levels + 1e-12) + self.headroom) / self.dynamic_range
        return (share * self.period).clamp(0, self.period).long()

    def _gated(self, crossings: Tensor, open_for: Tensor) -> Tensor:
        gate = torch.arange(self.period, device=crossings.device) < open_for[..., None]
        return crossings & gate.flatten(-2)[..., : crossings.shape[-1]]
