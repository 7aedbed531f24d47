"""The feature channels whose coincidences are measured, and the way from their weights back to masks."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT, AuditorySpectrogram, PitchGram, RateFilters, ScaleFilters, VoiceTracker
from sepnet.frontend.pitch import HANN_RESOLUTION, sharpened, smoother
from sepnet.models.coherence import starts
from sepnet.models.coherence.attention import Focus
from sepnet.models.masks import ratio_masks
from sepnet.runtime.precision import full_precision

PITCH_POOL = 4  # steps of the pitch-gram in one feature channel

# The cortical channels
_AUDITORY_BANDS, _BANDS_PER_OCTAVE = 128, 24
_INTEGRATION = 0.016  # seconds
_HARMONIC_WIDTH = 0.022  # as a share of its frequency
_WEIGHT_POWER = 1.5  # streams share a cell as their output weights to this power

# The Fourier channels
_COMB_SLOPE, _COMB_WIDENING, _COMB_FLOOR = 0.4, 1.1, 0.01  # of the harmonics that a voice starts with
_ENVELOPE_WIDTH, _GAIN_WIDTH = 190.0, 60.0  # Hz
_WHITENING, _WHITENING_FLOOR = 0.8, 0.1  # the power of the envelope that is divided out; a share of its mean
_PITCH_SIZE = 0.1  # of a voice's pitch channels, beside its spectrum
_LEAST_GAIN = 0.2  # that the fit can give a starting weight
_GAIN_POWER, _MASK_POWER = 1.5, 1.3
_MOST_RECOLOURING = 4.0  # a factor, either way


@dataclass
class Features:
    """What the fixed channels make of a batch of clips.

    Attributes:
        spectrogram: (batch, band, frame).
        spectral, pitch: the channels, (batch, channel, frame); without pitch, the second has none.
        start: weights on both, (batch, frame, stream, channel), where they follow from the pitch.
    """

    spectrogram: Tensor
    spectral: Tensor
    pitch: Tensor
    start: Tensor | None = None


def pool_pitches(values: Tensor) -> Tensor:
    """(..., pitch, frame) -> (..., pitch channel, frame)."""
    padded = nn.functional.pad(values, (0, 0, 0, -values.shape[-2] % PITCH_POOL))
    return padded.unflatten(-2, (-1, PITCH_POOL)).sum(-2)


class FixedChannels(nn.Module):
    """Channels that need no training: `count` spectral ones at `frequencies` and, with `pitch`, a pooled pitch-gram."""

    count: int
    frequencies: Tensor
    pitch: bool
    pitchgram: PitchGram

    @property
    def template_size(self) -> int:
        return self.count + self.pitch * len(self.pitch_centres())

    def masks(self, features: Features, start: Tensor, weights: Tensor) -> Tensor:
        """(batch, stream, bin, frame), from the auto-encoder's starting and fitted output weights."""
        raise NotImplementedError

    def pitch_centres(self) -> Tensor:
        """Of the pitch channels, in Hz."""
        pitches = self.pitchgram.pitches[:, None]
        return (pool_pitches(pitches) / pool_pitches(torch.ones_like(pitches)))[:, 0]

    def usual_pitches(self, template: Tensor) -> Tensor | None:
        """How usual each pitch is for a remembered source, from 0 to 1, if it has any: (pitch,)."""
        usual = template[self.count :].repeat_interleave(PITCH_POOL)[: len(self.pitchgram.pitches)]
        return (2 * usual / usual.max()).clamp(max=1) if usual.any() else None


class CorticalChannels(FixedChannels):
    """The paper's: the modulus of the auditory spectrogram at each scale, and the pitch-gram."""

    interpolation: Tensor

    def __init__(self, stft: STFT, scales: Sequence[float], rates: Sequence[float], pitch: bool) -> None:
        super().__init__()
        rate, hop = stft.sample_rate, stft.hop_length / stft.sample_rate
        self.pitch = pitch
        # An octave down, as for sound at 8 kHz, or men's fundamentals would be under the lowest channel.
        self.auditory = AuditorySpectrogram(rate, _AUDITORY_BANDS, -1, hop, time_constant=_INTEGRATION, align=True)
        self.scales, self.rates = ScaleFilters(scales), RateFilters(rates, 1 / hop)
        self.frequencies = self.auditory.frequencies
        self.pitchgram = PitchGram(self.frequencies, resolution=0, relative_resolution=_HARMONIC_WIDTH)
        self.count = len(scales) * len(self.frequencies)
        steps = torch.log2(
            stft.frequencies.clamp(self.frequencies[0], self.frequencies[-1])[:, None] / self.frequencies
        )
        self.register_buffer("interpolation", (1 - _BANDS_PER_OCTAVE * steps.abs()).relu(), persistent=False)

    @full_precision
    def forward(self, waveform: Tensor, streams: int, focus: Focus) -> Features:
        spectrogram = self.auditory(nn.functional.pad(waveform, (0, -waveform.shape[-1] % self.auditory.hop_length)))
        spectral = self.scales(spectrogram).abs().flatten(1, 2)
        if not self.pitch:
            return Features(spectrogram, spectral, spectral[:, :0])
        pitch = pool_pitches(sharpened(self.pitchgram(spectrogram))) * spectral.norm(dim=1, keepdim=True)
        return Features(spectrogram, spectral, pitch)

    def masks(self, features: Features, start: Tensor, weights: Tensor) -> Tensor:
        """Mask the cortical responses, invert them to a spectrogram a stream, and compare those."""
        shares = ratio_masks(weights[..., : self.count].permute(0, 2, 3, 1).relu() ** _WEIGHT_POWER)
        responses, phases = self.rates(features.spectral), self.scales(features.spectrogram).sgn()
        moduli = [self.rates.inverse(responses * share[:, None]) for share in shares.unbind(1)]
        streams = [self.scales.inverse(modulus.relu().view(phases.shape) * phases) for modulus in moduli]
        return ratio_masks(self.interpolation @ (torch.stack(streams, 1).relu() + 1e-6).square())


class FourierChannels(FixedChannels):
    """Whitened STFT bins, which resolve harmonics, and a pitch-gram of tracked voices."""

    combs: Tensor
    to_envelope: Tensor
    to_gain: Tensor

    def __init__(self, stft: STFT, pitch: bool) -> None:
        super().__init__()
        self.stft, self.pitch = stft, pitch
        self.frequencies, self.count = stft.frequencies, len(stft.frequencies)
        self.pitchgram = PitchGram(self.frequencies, resolution=HANN_RESOLUTION * stft.sample_rate / len(stft.taper))
        self.tracker = VoiceTracker(self.pitchgram)
        combs = self.pitchgram.combs(self.frequencies, slope=_COMB_SLOPE, widening=_COMB_WIDENING) + _COMB_FLOOR
        self.register_buffer("combs", combs, persistent=False)
        self.register_buffer("to_envelope", smoother(self.frequencies, _ENVELOPE_WIDTH), persistent=False)
        self.register_buffer("to_gain", smoother(self.frequencies, _GAIN_WIDTH), persistent=False)

    @full_precision
    def forward(self, waveform: Tensor, streams: int, focus: Focus) -> Features:
        magnitude = self.stft.magnitude(waveform)
        magnitude = magnitude / (magnitude.mean((1, 2), keepdim=True) + 1e-9)
        envelope = self.to_envelope @ magnitude
        # Or the few loudest harmonics would be all that the squared error sees.
        whitening = (envelope + _WHITENING_FLOOR * envelope.mean(1, keepdim=True) + 1e-3) ** -_WHITENING
        if not self.pitch:
            return Features(magnitude, magnitude, magnitude[:, :0])

        voices = self._voices(magnitude, streams, focus)
        spectra = starts.from_voices(magnitude, envelope, self.combs, voices)
        if focus.memory is not None:
            spectra = self._recolour(spectra, whitening, focus.memory[: self.count])
        if focus.anchor is not None:
            spectra, voices = starts.follow_anchor(spectra, voices, focus.anchor, reorder=focus.pitches is None)
        spectra = spectra * whitening[:, None]
        pitch = _PITCH_SIZE * pool_pitches(voices) * spectra.norm(dim=2, keepdim=True)
        start = torch.cat([spectra, pitch], 2).permute(0, 3, 1, 2)
        return Features(magnitude, magnitude * whitening, pitch.sum(1), start)

    def masks(self, features: Features, start: Tensor, weights: Tensor) -> Tensor:
        """The starting weights times what the fit made of them, smoothed over neighbouring bins."""
        start, weights = (w[..., : self.count].permute(0, 2, 3, 1) for w in (start, weights))
        gain = (self.to_gain @ weights.maximum(_LEAST_GAIN * start) + 1e-12) / (self.to_gain @ start + 1e-12)
        return ratio_masks((start * gain**_GAIN_POWER + 1e-12) ** _MASK_POWER)

    def _voices(self, magnitude: Tensor, streams: int, focus: Focus) -> Tensor:
        matches, loudness = self.pitchgram(magnitude), magnitude.norm(dim=1)
        if streams == 2:
            return self.tracker(matches, loudness, focus.pitches)
        # Pairs of pitches are already the costliest step, so more voices are told apart by register alone.
        salience = sharpened(matches)
        ranges = starts.registers(salience * loudness[:, None], streams, focus.pitches)
        return ranges[..., None] * salience[:, None]

    def _recolour(self, spectra: Tensor, whitening: Tensor, remembered: Tensor) -> Tensor:
        """Move the first stream's average spectrum half way to the remembered one."""
        heard = self.to_envelope @ (spectra[:, 0] * whitening).mean(-1, keepdim=True)
        wanted = self.to_envelope @ remembered[:, None]
        ratio = (wanted / wanted.sum()) / (heard / heard.sum(1, keepdim=True) + 1e-12)
        colour = ratio.clamp(1 / _MOST_RECOLOURING, _MOST_RECOLOURING).sqrt()
        return torch.cat([spectra[:, :1] * colour[:, None], spectra[:, 1:]], 1)
