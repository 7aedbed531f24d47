"""The network that gives each time-frequency cell its feature vector. It never outputs a source.

    spectrum, pitch-gram -------> trunk over frames ------------------> a feature for each cell
                                   ^            |                                 +
    levels at each pitch's --> convolutions over pitch and time --> a feature for each pitch,
    harmonics                                                       spread over its harmonics

The lower path treats all pitches alike, so what it learns from one voice holds for a higher one.
"""

import torch
from torch import Tensor, nn

from sepnet.frontend import PitchGram
from sepnet.frontend.pitch import HANN_RESOLUTION, smoother
from sepnet.models.layers import AtHalfRate, AttentionBlock, ConvolutionBlock
from sepnet.validation import limits
from sepnet.validation.errors import require_count

HOP = 0.016  # seconds between frames; the weights serve no other
FEATURES = 8  # of a cell
BANDS, RESOLVED = 256, 204  # the first bands, up to 3.2 kHz, are single bins of the STFT
POOL = 6  # bins in each band above those

_PITCHES = {"low": 62.5, "high": 495.0, "channels_per_octave": 32}  # 96 of them
# Multiples of a pitch at which the spectrum is read. The halves are valleys if the pitch is right.
_HARMONICS = (0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10, 12)
_TRAITS = 2 * FEATURES  # of a pitch: a feature for its lower harmonics, and one for its upper
_REGISTER = 4  # neighbouring pitches that share an input of the trunk
_SUMMARY = 4  # numbers that a register sends to the trunk
_ENVELOPE_WIDTH = 150.0  # Hz
_FLOOR = 0.03  # under the logarithm, beside a clip of unit power


class PitchConvolution(nn.Conv2d):
    """Over three frames and three pitches, on (batch, frame, pitch, trait)."""

    def __init__(self, dilation: int = 1) -> None:
        super().__init__(_TRAITS, _TRAITS, 3, padding=(dilation, 1), dilation=(dilation, 1))
        self.reach = dilation

    def forward(self, traits: Tensor) -> Tensor:
        return super().forward(traits.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


class FeatureNetwork(nn.Module):
    """A trunk over the frames, and an embedding for each cell.

    Args:
        bins, bands: the frequencies of the STFT's bins and of the cells' bands, in Hz.
        width: of the trunk.
        depth: pairs of a convolution and an attention at the trunk's slowest rate, a quarter of the frames'.
    """

    envelope: Tensor
    at_harmonics: Tensor

    def __init__(self, bins: Tensor, bands: Tensor, width: int, depth: int) -> None:
        super().__init__()
        require_count(1, width=width, depth=depth)
        limits.at_most(limits.WIDTH, width=width)
        limits.at_most(limits.BLOCKS, depth=depth)
        self.pitchgram = PitchGram(bins, resolution=HANN_RESOLUTION * float(bins[1]), **_PITCHES)  # type: ignore[arg-type]
        pitches = self.pitchgram.pitches
        registers = len(pitches) // _REGISTER
        positions = (pitches[:, None] * torch.tensor(_HARMONICS)).flatten() / bins[1]
        self.register_buffer("at_harmonics", (1 - (torch.arange(RESOLVED)[:, None] - positions).abs()).relu(), False)
        self.register_buffer("envelope", smoother(bins[:RESOLVED], _ENVELOPE_WIDTH).T, persistent=False)

        self.hear_pitch, self.follow_pitch, self.voice_pitch = (PitchConvolution(reach) for reach in (1, 2, 1))
        self.summarise = nn.Linear(_REGISTER * _TRAITS, _SUMMARY)
        slowest = [
            layer for n in range(depth) for layer in (ConvolutionBlock(width, 2 ** (n % 3)), AttentionBlock(width))
        ]
        slower = [ConvolutionBlock(width, 1), ConvolutionBlock(width, 2), AtHalfRate(width, *slowest)]
        self.trunk = nn.Sequential(
            nn.Linear(BANDS + len(pitches) + registers * _SUMMARY, width),
            ConvolutionBlock(width, 1),
            AtHalfRate(width, *slower, ConvolutionBlock(width, 2), ConvolutionBlock(width, 1)),
            ConvolutionBlock(width, 1),
            nn.LayerNorm(width),
        )
        self.to_registers = nn.Linear(width, registers * _TRAITS)
        self.shift, self.scale = (nn.Linear(_TRAITS, _REGISTER * _TRAITS) for _ in range(2))
        self.to_cells = nn.Linear(width, FEATURES * BANDS)
        self.combs = nn.Parameter(self._starting_combs(bands))
        self._start_from_the_harmonics()

    def inputs(self, spectrogram: Tensor, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log spectrum, its resolved part less its envelope, and the pitch-gram; each is (batch, frame, ...).

        Args:
            spectrogram: (batch, bin, frame).
            power: (batch, frame, band).
        """
        levels = 1 + 0.7 * torch.log(power.sqrt() + _FLOOR)  # roughly centred, and of unit spread
        resolved = levels[..., :RESOLVED]
        return levels, 1.5 * (resolved - 0.8 * resolved @ self.envelope), 8 * self.pitchgram(spectrogram).mT - 1

    def forward(
        self, levels: Tensor, contrast: Tensor, matches: Tensor, extra: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The `inputs` -> features, (batch, frame, feature, band), and the trunk's output, (batch, frame, width).

        `extra`, (batch, frame, width), is added to what the trunk hears.
        """
        silu, (batch, frames, pitches) = nn.functional.silu, matches.shape
        by_pitch, by_register = (batch, frames, pitches, _TRAITS), (batch, frames, pitches // _REGISTER, -1)

        traits = silu(self.hear_pitch((contrast @ self.at_harmonics).view(by_pitch)))
        traits = traits + silu(self.follow_pitch(traits))
        summary = self.summarise(traits.reshape(by_register)).flatten(2)
        hear, *layers = self.trunk
        context = hear(torch.cat([levels, matches, summary], -1)) + extra  # (batch, frame, width)
        for layer in layers:
            context = layer(context)

        # The trunk says whose each register is, and the traits say at which of its pitches a voice sounds.
        owners = self.to_registers(context).view(by_register)
        sounding = self.voice_pitch(silu(traits + self.shift(owners).view(by_pitch)))
        of_pitches = (sounding * self.scale(owners).view(by_pitch)).reshape(batch, frames, 2 * pitches, FEATURES)
        return self.to_cells(context).view(batch, frames, FEATURES, BANDS) + of_pitches.mT @ self.combs, context

    @torch.no_grad()
    def _start_from_the_harmonics(self) -> None:
        """Begin with a shallow trunk that says little, so that the combs are what the first steps work on."""
        for layer in self.trunk.modules():
            if isinstance(layer, ConvolutionBlock | AttentionBlock):
                layer.out.weight *= 0.2
        self.to_cells.weight *= 0.1
        self.to_cells.bias.zero_()
        self.scale.bias.copy_(torch.randn(FEATURES).repeat(2 * _REGISTER))

    def _starting_combs(self, bands: Tensor) -> Tensor:
        """Each pitch's lower and upper harmonics, less most of their local mean: (2 * pitch, band)."""
        combs = self.pitchgram.combs(bands, slope=0.0, widening=1.3) * (torch.arange(BANDS) < RESOLVED)
        combs = combs - 0.7 * combs @ smoother(bands, _ENVELOPE_WIDTH).T
        is_upper = torch.sigmoid(2 * torch.log2(bands.clamp(min=1) / (4 * self.pitchgram.pitches[:, None])))
        return 0.5 * torch.stack([combs * (1 - is_upper), combs * is_upper], 1).flatten(0, 1)
