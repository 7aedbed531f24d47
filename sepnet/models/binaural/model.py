"""Locate, separate and name sources by the time difference between two microphones."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend import Gammatone, PulseConverter
from sepnet.frontend.dense import DenseGammatone
from sepnet.frontend.level import mono, unit_power
from sepnet.frontend.pitch import smoother
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.binaural.cells import Cells
from sepnet.models.binaural.locating import find_lags
from sepnet.models.binaural.masks import lag_masks
from sepnet.models.binaural.microphones import first_pair, right_way_round
from sepnet.neurons import CompetitiveNetwork, JeffressChain
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_choice, require_count

_REFERENCE = 0.5  # a strong band's RMS in a mixture of unit power
_PATTERN_SIZE = 16.0  # pulses a frame, as a vector's length; keeps the potentials in the control neurons' reach


class Hearing(NamedTuple):
    """The `coincidences`, (..., band, frame, neuron), and what they say of each cell."""

    coincidences: Tensor
    cells: Cells


class BinauralNetwork(Separator):
    """Pulse trains, a Jeffress chain for each band, and CONP to name what it finds at each lag.

    The first two channels that sound and differ are the left and the right microphone. Sources come from left to
    right; their `lag_ms` is positive where the left leads.

    Args:
        channels, bandwidth: of the log-spaced gammatone bank from 100 Hz to 16 kHz; in ERBs.
        hop: of the masks, in seconds.
        headroom, dynamic_range: of the `PulseConverter`, in dB.
        max_lag_ms: the largest lag; 3 ms for each metre between the microphones.
        delete: matched pulses; see `JeffressChain`.
        sources: how many there are; None to count them, up to `max_sources`.
        readout: CONP hears the `neuron` at a source's lag, as in the paper, or all that its `mask` keeps.
        neurons, gate, learning_rate: of the `CompetitiveNetwork`.
        passes: of learning over the training sounds.
        spatial: with two to eight channels, refine the masked sources with a `SpatialFilter`.
        precedence: locate by the onsets more than by their echoes, and allow for a head between the microphones.
        level_difference: let the louder ear help to share the cells.
    """

    names: Tensor
    input_channels = 2

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 48000,
        channels: int = 120,
        bandwidth: float = 0.3,
        hop: float = 0.008,
        headroom: float = 10.0,
        dynamic_range: float = 50.0,
        max_lag_ms: float = 0.83,
        delete: bool = True,
        sources: int | None = None,
        max_sources: int = 4,
        readout: str = "mask",
        neurons: int = 128,
        gate: float = 20.0,
        learning_rate: float = 3e-7,
        passes: int = 4,
        spatial: bool = False,
        precedence: bool = False,
        level_difference: bool = False,
    ) -> None:
        super().__init__()
        require_count(1, sources=sources or 1, max_sources=max_sources, passes=passes)
        limits.at_most(limits.STREAMS, sources=sources or 1)
        require_choice("readout", readout, ("mask", "neuron"))
        require(0.1 <= max_lag_ms <= 10, f"max_lag_ms must lie between 0.1 and 10, not {max_lag_ms}")
        self.sample_rate, self.sources, self.max_sources = sample_rate, sources, max_sources
        self.readout, self.passes, self.precedence = readout, passes, precedence
        self.level_difference = level_difference
        self.use_spatial_filter(spatial)
        highest = min(16000, 0.45 * sample_rate)
        self.frontend: Gammatone = DenseGammatone(sample_rate, channels, 100, highest, "log", bandwidth, hop)
        self.converter = PulseConverter(sample_rate, hop, headroom, dynamic_range)
        self.chain = JeffressChain(sample_rate, max_lag_ms / 1000, hop, delete)
        self.recogniser = CompetitiveNetwork(channels, neurons, sample_rate, hop, gate, learning_rate)
        self.register_buffer("names", torch.full((neurons,), -1))  # each neuron's index in `labels`

    @property
    def most_sources(self) -> int:
        return self.sources or self.max_sources

    @full_precision
    @eager
    def group(self, mixture: Tensor) -> Grouping:
        hearing = self.hear(mixture)
        lags = self.locate(hearing)
        attributes = {"lag_ms": 1000 * lags}
        if self.labels:
            votes = self.votes(self.patterns(hearing, lags))
            attributes["label_index"] = torch.where(votes.any(-1), votes.argmax(-1), torch.nan)
        return Grouping(self.masks(hearing, lags), attributes=attributes)

    @torch.no_grad()
    def hear(self, stereo: Tensor) -> Hearing:
        """Recordings, (..., channel, time), as far as the coincidence neurons."""
        require(stereo.shape[-2] >= 2, "binaural needs two channels, and this is mono; try model=coherence")
        pair = right_way_round(unit_power(first_pair(stereo), (-2, -1)), len(self.chain.lags))
        counts, powers = [], []
        for outline in self.frontend.outlines(pair):  # its leading axes are (..., ear, band)
            powers.append(outline.frame_powers(self.frontend.hop_length))
            counts.append(self.chain(*self.converter.of_outline(outline, _REFERENCE).unbind(-3))[0])
        coincidences, by_ear = torch.cat(counts, -3).to(stereo), torch.cat(powers, -2)
        (levels, slopes), (left, right) = by_ear.mean(-3).sqrt(), by_ear[0].unbind(-3)
        # The difference of a sinusoid is 2 sin(pi f / rate) times as large as the sinusoid.
        frequencies = (slopes / (2 * levels + 1e-20)).clamp(max=1).asin() * self.sample_rate / torch.pi
        cells = Cells.of(coincidences, self.chain.lags, levels, frequencies)
        if self.level_difference:
            cells = cells._replace(level_differences=10 * torch.log10((left + 1e-12) / (right + 1e-12)))
        return Hearing(coincidences, cells)

    def locate(self, hearing: Hearing) -> Tensor:
        """The sources' lags in seconds, from left to right: (..., source). An item with fewer ends with NaN."""
        reach = (len(self.chain.lags) - 1) / self.sample_rate
        return find_lags(hearing.cells, reach, self.most_sources, bool(self.sources), self.precedence)

    def masks(self, hearing: Hearing, lags: Tensor) -> Tensor:
        """(..., source, band, frame)."""
        return lag_masks(hearing.cells, lags)

    def patterns(self, hearing: Hearing, lags: Tensor) -> Tensor:
        """CONP's input for each lag: (..., source, band, frame), scaled so that a band's centre does not count."""
        if self.readout == "neuron":
            near = (self.chain.lags[:, None] - lags[..., None, None, :]).abs() < 1.5 * self.chain.lags.diff()[0]
            firings = (hearing.coincidences @ near.to(hearing.coincidences)).movedim(-1, -3)
            shares = firings / self.frontend.frequencies[:, None]
        else:
            # The share of its cycles at which a band fires is its level in dB, which the mask cannot weigh.
            cycles = hearing.cells.frequencies.clamp(min=100) * self.frontend.hop_length / self.sample_rate
            firing = _over_five_frames(hearing.coincidences.sum(-1) / cycles).clamp(max=1)
            amplitudes = 10 ** (firing * self.converter.dynamic_range / 20) - 1
            shares = _over_five_frames(amplitudes.unsqueeze(-3) * self.masks(hearing, lags).square()) ** 0.4
            # Mostly the envelope, which outlives a change of note.
            shares = shares + 3 * smoother(self.frontend.frequencies.log2(), 0.3) @ shares
            # Once a source has died away, its mask holds only what leaks from the others.
            strength = shares.norm(dim=-2, keepdim=True)
            shares = shares * (strength > 0.6 * strength.amax(-1, keepdim=True))
        size = shares.norm(dim=-2, keepdim=True)
        return _PATTERN_SIZE * shares / size.maximum(0.3 * size.amax(-1, keepdim=True) + 1e-20)

    @full_precision
    def pattern_of(self, sound: Tensor) -> Tensor:
        """What CONP learns from: one source, (channel, time), heard with no lag -> (band, frame)."""
        return self.patterns(self.hear(mono(sound).expand(2, -1)), sound.new_zeros(1))[0]

    def votes(self, patterns: Tensor) -> Tensor:
        """Firings of the neurons of each label: (..., source, label)."""
        firings, _ = self.recogniser(patterns.flatten(0, -3))
        members = self.names[:, None] == torch.arange(len(self.labels), device=self.names.device)
        return firings.sum(-1).unflatten(0, patterns.shape[:-2]) @ members.to(firings)

    @full_precision
    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        bands = torch.arange(1, len(self.frontend.frequencies) + 1)
        firings = self.hear(mixture).coincidences.sum(1) / self.frontend.frequencies[:, None]
        views = {"coincidences": View(firings, bands, 1000 * self.chain.lags, "band", "lag (ms)")}
        return views | ({"weights of CONP": self.weights_view()} if self.labels else {})

    def weights_view(self) -> View:
        """The neurons, sorted by their label."""
        weights = self.recogniser.weights[self.names.argsort(stable=True)].T
        bands, neurons = (torch.arange(1, size + 1) for size in weights.shape)
        return View(weights, bands, neurons, "band", "neuron, by label")


def _over_five_frames(values: Tensor) -> Tensor:
    return nn.functional.avg_pool1d(values.flatten(0, -2), 5, 1, 2).view_as(values)
