"""What the mask network listens to, besides the spectrum. Each maps (batch, bin, frame) to (batch, size, frame)."""

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT, OnsetFilter, PitchGram, RateFilters, ScaleFilters
from sepnet.neurons import IntegrateAndFire

_LOWEST = 90.0  # Hz


class _LogBands(nn.Module):
    """Log levels on a logarithmic frequency axis. The auditory spectrogram would cost more than the network."""

    weights: Tensor

    def __init__(self, stft: STFT, count: int, per_octave: int) -> None:
        super().__init__()
        centres = _LOWEST * 2 ** (torch.arange(count)[:, None] / per_octave)
        widths = (0.5 * centres / per_octave).clamp(min=0.5 * float(stft.frequencies[1]))
        weights = (-0.5 * ((stft.frequencies - centres) / widths).square()).clamp(min=-30).softmax(1)
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, magnitude: Tensor) -> Tensor:
        return torch.log1p(3 * self.weights @ magnitude)


class PitchCue(nn.Module):
    def __init__(self, stft: STFT, learnable: bool) -> None:
        super().__init__()
        self.pitchgram = PitchGram(stft.frequencies, high=450, resolution=0.52 * stft.sample_rate / len(stft.taper))
        self.size = len(self.pitchgram.pitches)

    def forward(self, magnitude: Tensor) -> Tensor:
        return 8 * self.pitchgram(magnitude) - 1


class CorticalCue(nn.Module):
    def __init__(self, stft: STFT, learnable: bool) -> None:
        super().__init__()
        self.bands = _LogBands(stft, 72, 12)
        self.scales = ScaleFilters((0.5, 1.5, 4), 12, complete=False, learnable=learnable)
        self.rates = RateFilters((3, 9), stft.sample_rate / stft.hop_length, complete=False, learnable=learnable)
        self.size = 3 * 12 * 2 * 2

    def forward(self, magnitude: Tensor) -> Tensor:
        power = torch.view_as_real(self.scales(self.bands(magnitude))).square().sum(-1)
        moduli = (power.unflatten(2, (12, 6)).mean(3) + 1e-6).sqrt().flatten(1, 2)
        return 4 * torch.view_as_real(self.rates(moduli)).movedim(-1, 1).flatten(1, 3)


class OnsetCue(nn.Module):
    def __init__(self, stft: STFT, learnable: bool) -> None:
        super().__init__()
        step, self.size = stft.hop_length / stft.sample_rate, 48
        self.bands, self.filter = _LogBands(stft, 24, 4), OnsetFilter(0.13 / step**2, 1.5, step, learnable)
        self.neurons = IntegrateAndFire(self.size, 0.4 / step, 0.5 * step, 0.0, step, 1, 2, 0.1, learnable)

    def forward(self, magnitude: Tensor) -> Tensor:
        change = self.filter(self.bands(magnitude))
        return self.neurons(torch.cat([change, -change], 1).relu())[0]


CUES = {"pitch": PitchCue, "cortical": CorticalCue, "onsets": OnsetCue}
