"""Pitch from harmonic templates."""

import math

import torch
from torch import Tensor, nn

from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import as_floats
from sepnet.validation.errors import require, require_positive

HANN_RESOLUTION = 0.52  # the standard deviation of a pure tone's peak under a Hann window, in bins
_HARMONICS = 64
_JITTER = 0.007  # relative spread of a harmonic within a frame
_HIGHEST_HARMONIC = 3000.0  # Hz; above it, few voices keep resolved harmonics
_ENVELOPE_WIDTH = 120.0  # Hz
_TEMPLATE_SLOPE = 0.6  # harmonic n weighs n^-slope


def smoother(frequencies: Tensor, width: float) -> Tensor:
    """(band, band) weights of a Gaussian mean over about `width`, in the units of `frequencies`."""
    limits.at_most(limits.DENSE_BINS, **{"bins of the window": len(frequencies)})
    return (-0.5 * ((frequencies[:, None] - frequencies) / width).square()).clamp(min=-40).softmax(1)


def sharpened(matches: Tensor) -> Tensor:
    """A pitch-gram, (..., pitch, frame), with only its best matches; each frame adds up to less than one."""
    return matches**6 / ((matches**6).sum(-2, keepdim=True) + 0.3**6)


class PitchGram(nn.Module):
    """How well each frame's peaks match the harmonics of each pitch.

    Args:
        frequencies: centres of the input's bands, in Hz, on any scale.
        low, high: the range of pitches, in Hz.
        channels_per_octave: of pitch.
        resolution: standard deviation of a pure tone's peak in the input, in Hz.
        relative_resolution: the same as a share of its frequency, for constant-Q input.
    """

    pitches: Tensor
    bands: Tensor
    local_mean: Tensor
    templates: Tensor

    def __init__(
        self,
        frequencies: Tensor,
        low: float = 65.0,
        high: float = 750.0,
        channels_per_octave: int = 36,
        resolution: float = 8.0,
        relative_resolution: float = 0.0,
    ) -> None:
        super().__init__()
        frequencies = as_floats("frequencies", frequencies).to(torch.get_default_dtype())
        require_positive(low=low, channels_per_octave=channels_per_octave)
        require(low < high, f"the lowest pitch, {low} Hz, must be under the highest, {high} Hz")
        self.resolution, self.spread = resolution, math.hypot(relative_resolution, _JITTER)
        steps = torch.arange(math.floor(math.log2(high / low) * channels_per_octave) + 1)
        self.register_buffer("pitches", low * 2 ** (steps / channels_per_octave), persistent=False)
        self.register_buffer("bands", frequencies[frequencies < _HIGHEST_HARMONIC].detach(), persistent=False)
        self.register_buffer("local_mean", smoother(self.bands, _ENVELOPE_WIDTH), persistent=False)
        combs = self.combs(self.bands, _TEMPLATE_SLOPE)
        contrasts = nn.functional.normalize(combs - combs @ self.local_mean.T, dim=1)
        self.register_buffer("templates", contrasts, persistent=False)

    def combs(self, frequencies: Tensor, slope: float, widening: float = 1.0) -> Tensor:
        """The spectrum of each pitch at `frequencies`: (pitch, band)."""
        number = torch.arange(1, _HARMONICS + 1, device=self.pitches.device)[:, None, None]
        centres = number * self.pitches[:, None]
        sharpest = (widening * self.resolution) ** 2 + (self.spread**2 - _JITTER**2) * centres.square()
        variance = sharpest + (_JITTER * centres).square()
        peaks = torch.exp((-0.5 * (frequencies - centres).square() / variance).clamp(min=-30))
        return (peaks * (sharpest / variance) ** 0.25 * number**-slope).sum(0)

    @full_precision
    def forward(self, magnitude: Tensor) -> Tensor:
        """(..., band, frame) -> (..., pitch, frame): a correlation from 0 to 1, damped in quiet frames."""
        compressed = (magnitude[..., : len(self.bands), :] + 1e-12).sqrt()
        compressed = compressed / compressed.mean((-2, -1), keepdim=True)
        envelope = self.local_mean @ compressed
        contrast = (compressed - envelope) * (envelope + 0.1).rsqrt()
        energy = contrast.square().sum(-2, keepdim=True)
        return (self.templates @ contrast * (energy + 0.1 * energy.mean(-1, keepdim=True) + 1e-3).rsqrt()).relu()

    @full_precision
    def pair_fits(self, matches: Tensor) -> Tensor:
        """The share of a frame that two pitches explain together: (..., pitch, frame) -> (..., frame, pitch, pitch).

        A least-squares fit with no negative weight, so an octave of the first pitch adds little.
        """
        overlap = (self.templates @ self.templates.T).clamp(max=0.95)
        by_frame = matches.mT.contiguous()  # the result takes this layout, in which a frame's pairs lie together
        first, second = by_frame[..., None], by_frame[..., None, :]
        added = torch.addcmul(second, first, -overlap).relu().square() / (1 - overlap.square())
        fits = added + first.square()
        return torch.maximum(fits, fits.mT)


def median_pitch(salience: Tensor, pitches: Tensor) -> Tensor:
    """(..., pitch) -> (...), in the units of `pitches`."""
    return pitches[(salience.cumsum(-1) < salience.sum(-1, keepdim=True) / 2).sum(-1).clamp(max=len(pitches) - 1)]
