"""Separation by grouping the channels whose slow modulations coincide."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet import limits
from sepnet.errors import require, require_choice, require_count
from sepnet.frontend import STFT, RateFilters
from sepnet.frontend.filterbank import frame_means
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.coherence import starts
from sepnet.models.coherence.autoencoder import NonlinearPCA
from sepnet.models.coherence.channels import (
    PITCH_POOL,
    CorticalChannels,
    Features,
    Focus,
    FourierChannels,
    pool_pitches,
)
from sepnet.models.coherence.coincidence import Coincidence


class Fit(NamedTuple):
    """The stages of one run; `start` and `weights` are (batch, frame or 1, stream, channel)."""

    features: Features
    coincidence: Coincidence
    start: Tensor
    weights: Tensor


class TemporalCoherence(Separator):
    """Krishnan, Elhilali and Shamma, "Segregating Complex Sound Sources through Temporal Coherence".

    Call it as `model(mixture, anchor=signal)` to attend to the source that rises and falls with
    `signal`, (batch, time). An attended or remembered source comes first.

    Args:
        streams: hidden units, and so sources.
        channels: `cortical` (the paper's) or `fourier`.
        window, hop: of the STFT that is masked, in seconds; the hop is also the time step.
        scales: of the cortical channels, in cycles an octave.
        rates: of the modulation filters, in Hz.
        band_pass: the paper's causal filters; False makes them zero-phase, and opens the first and the last.
        pitch: append the pitch-gram to the channels.
        iterations, pull, inertia: of the auto-encoder; see `NonlinearPCA`.
        pitch_range: [low, high] in Hz, to attend to.
        focus: with attention, how far the other columns are turned down; 1 leaves the anchor columns alone.
    """

    memory: Tensor
    cues = ("anchor",)

    def __init__(
        self,
        sample_rate: int = 16000,
        streams: int = 2,
        channels: str = "fourier",
        window: float = 0.064,
        hop: float = 0.016,
        scales: Sequence[float] = (1, 2, 4, 8),
        rates: Sequence[float] = (8, 16),
        band_pass: bool = False,
        pitch: bool = True,
        iterations: int = 2,
        pull: float = 0.0003,
        inertia: float = 0.01,
        pitch_range: Sequence[float] | None = None,
        focus: float = 0.5,
    ) -> None:
        super().__init__()
        require_count(2, streams=streams)
        limits.at_most(limits.STREAMS, streams=streams)
        require_choice("channels", channels, ("fourier", "cortical"))
        require(0 <= focus <= 1, f"focus must lie between 0 and 1, not {focus}")
        self.sample_rate, self.streams, self.pitch, self.focus = sample_rate, streams, pitch, focus
        self.frontend = stft = STFT(sample_rate, window, hop)
        self.channels: FourierChannels | CorticalChannels = (
            FourierChannels(stft, pitch) if channels == "fourier" else CorticalChannels(stft, scales, rates, pitch)
        )
        self.rates = RateFilters(rates, sample_rate / stft.hop_length, causal=band_pass, complete=not band_pass)
        self.autoencoder = NonlinearPCA(iterations, pull, inertia, relative=channels == "fourier")
        pitches = self.channels.pitchgram.pitches
        self.register_buffer("memory", torch.zeros(self.channels.count + pitch * len(pool_pitches(pitches[:, None]))))
        self.pitch_range = pitch_range
        if pitch_range is not None:
            require(pitch, "pitch_range needs pitch=true")
            require(
                isinstance(pitch_range, Sequence)
                and len(pitch_range) == 2
                and 0.99 * pitches[0] <= pitch_range[0] < pitch_range[1] <= 1.01 * pitches[-1],
                f"pitch_range={pitch_range} must be [low, high] within the pitch-gram, "
                f"{pitches[0]:.0f} to {pitches[-1]:.0f} Hz",
            )

    @property
    def has_fixed_order(self) -> bool:
        return self.pitch or (self.streams == 2 and bool(self.memory.any()))  # streams start in pitch order

    def group(self, mixture: Tensor, anchor: Tensor | None = None) -> Grouping:
        features, _, start, weights = self.fit(mixture, anchor)
        masks = self.channels.masks(features, start, weights)
        if not self.pitch:
            return Grouping(masks)
        shares = weights[..., self.channels.count :].relu().square()
        salience = (features.pitch.mT[:, :, None] * shares / (shares.sum(2, keepdim=True) + 1e-20)).sum(1)
        median = (salience.cumsum(-1) < salience.sum(-1, keepdim=True) / 2).sum(-1)
        return Grouping(masks, attributes={"pitch_hz": self._pitch_centres()[median]})

    def fit(self, mixture: Tensor, anchor: Tensor | None = None) -> Fit:
        """Everything up to the auto-encoder's output weights, for mixtures (batch, channel, time)."""
        focus = self._focus(mixture, anchor)
        features = self.channels(downmix(mixture), self.streams, focus)
        channels, start = torch.cat([features.spectral, features.pitch], 1), features.start
        if focus.anchor is not None:
            size = channels.norm(dim=1).amax(1, keepdim=True) * (1.0 if start is None else 0.1)
            channels = torch.cat([channels, (size * focus.anchor)[:, None]], 1)
            if start is not None:
                only_first = nn.functional.pad(channels[:, -1, :, None], (0, self.streams - 1))
                start = torch.cat([start, only_first[..., None]], -1)

        responses, anchors = self.rates(channels), self._anchor_columns(channels, focus)
        if start is None:
            seeds = self._seeds(features, channels.shape[1], anchors, focus)
            start = starts.from_columns(Coincidence.of(responses).mean(), self.streams, seeds)[:, None]
        coincidence = Coincidence.of(responses, None if anchors is None else 1 - self.focus * (1 - anchors))
        weights, _ = self.autoencoder(coincidence, start)
        return Fit(features, coincidence, start[..., : len(self.memory)], weights[..., : len(self.memory)])

    def template(self, clean: Tensor) -> Tensor:
        """The output weights on one source alone, (channel, time), summed over time. See `remember`."""
        return self.fit(clean[None]).weights[0].relu().sum((0, 1))

    def remember(self, template: Tensor) -> None:
        """Look for this `template`, or sum of templates, from now on. Checkpoints keep it."""
        require(template.shape == self.memory.shape, "the template is from a model with other channels")
        self.memory.copy_(template.detach() / template.detach().max().clamp(min=1e-20))

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        features, coincidence, _, _ = self.fit(mixture[None], **{name: cue[None] for name, cue in cues.items()})
        times = self.frontend.frame_times(features.spectrogram.shape[-1])
        views = {"spectrogram": View(features.spectrogram[0] ** 0.3, self.channels.frequencies, times)}
        if self.pitch:
            views["pitch-gram"] = View(features.pitch[0].sqrt(), self._pitch_centres(), times, "pitch (Hz)")
        loudest = int(features.spectrogram[0].sum(0).argmax())
        matrices, rates = coincidence.at(loudest).dense()[0], self.rates.log_centres.exp()
        index = torch.arange(matrices.shape[-1])
        for rate in sorted({0, len(rates) - 1}):
            title = f"coincidence at {rates[rate]:.3g} Hz and {times[loudest]:.2f} s"
            views[title] = View(matrices[rate].sign() * matrices[rate].abs() ** 0.4, index, index, "channel", "channel")
        return views

    def _pitch_centres(self) -> Tensor:
        pitches = self.channels.pitchgram.pitches[:, None]
        return (pool_pitches(pitches) / pool_pitches(torch.ones_like(pitches)))[:, 0]

    def _focus(self, mixture: Tensor, anchor: Tensor | None) -> Focus:
        focus, pitches = Focus(), self.channels.pitchgram.pitches
        if self.memory.any():
            focus.memory = self.memory
            usual = self.memory[self.channels.count :].repeat_interleave(PITCH_POOL)[: len(pitches)]
            if usual.any():
                focus.pitches = (2 * usual / usual.max()).clamp(max=1).expand(len(mixture), -1)
        if self.pitch_range is not None:
            outside = torch.maximum(self.pitch_range[0] / pitches, pitches / self.pitch_range[1]).log2().relu()
            focus.pitches = torch.exp(-outside / 0.05).expand(len(mixture), -1)
        if anchor is not None:
            require(anchor.ndim == 2, f"anchor must be (batch, time), not of shape {tuple(anchor.shape)}")
            require(anchor.isfinite().all(), "the anchor holds NaN or infinite values")
            hop = self.frontend.hop_length
            raised = nn.functional.pad((anchor - anchor.amin(1, keepdim=True)).to(mixture), (0, -anchor.shape[1] % hop))
            frames = frame_means(raised, hop)
            focus.anchor = frames / (frames.amax(1, keepdim=True) + 1e-20)
        return focus

    def _anchor_columns(self, channels: Tensor, focus: Focus) -> Tensor | None:
        """(batch, channel): one where attention rests."""
        if focus.anchor is None and self.pitch_range is None:
            return None
        columns = torch.zeros_like(channels[..., 0])
        if focus.pitches is not None and self.pitch_range is not None:
            inside = pool_pitches(focus.pitches[..., None])[..., 0] / PITCH_POOL
            columns[:, self.channels.count : len(self.memory)] = inside
        columns[:, len(self.memory) :] = 1
        return columns

    def _seeds(self, features: Features, count: int, anchors: Tensor | None, focus: Focus) -> Tensor | None:
        """The columns from which the first streams start: (batch, stream, channel)."""
        if self.pitch and focus.anchor is None:
            first = None if focus.pitches is None else pool_pitches(focus.pitches[..., None])[..., 0] / PITCH_POOL
            seeds = nn.functional.pad(starts.registers(features.pitch, self.streams, first), (self.channels.count, 0))
            if focus.memory is not None and anchors is None:
                seeds[:, 0] = focus.memory
            return seeds
        if anchors is not None:
            return anchors[:, None]
        return None if focus.memory is None else focus.memory.expand(len(features.pitch), 1, count)
