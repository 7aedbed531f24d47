"""Separation by grouping the channels whose slow modulations coincide."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sepnet import limits
from sepnet.errors import require, require_choice, require_count
from sepnet.frontend import STFT, RateFilters
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.coherence import attention
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.autoencoder import NonlinearPCA
from sepnet.models.coherence.channels import CorticalChannels, FixedChannels, FourierChannels
from sepnet.models.coherence.frame_grouping import ColumnStart, Fit, FrameGrouping, TrackedStart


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
        self.channels: FixedChannels = (
            FourierChannels(stft, pitch) if channels == "fourier" else CorticalChannels(stft, scales, rates, pitch)
        )
        self.rates = RateFilters(rates, sample_rate / stft.hop_length, causal=band_pass, complete=not band_pass)
        self.autoencoder = NonlinearPCA(iterations, pull, inertia, relative=channels == "fourier")
        start = TrackedStart() if channels == "fourier" and pitch else ColumnStart()
        self.grouping = FrameGrouping(start, attends_to_pitch=pitch_range is not None)
        self.register_buffer("memory", torch.zeros(self.channels.template_size))
        self.pitch_range = pitch_range
        if pitch_range is not None:
            require(pitch, "pitch_range needs pitch=true")
            attention.check_range(pitch_range, self.channels.pitchgram.pitches)

    @property
    def has_fixed_order(self) -> bool:
        return self.pitch or (self.streams == 2 and bool(self.memory.any()))  # streams start in pitch order

    def group(self, mixture: Tensor, anchor: Tensor | None = None) -> Grouping:
        return self.grouping.read_out(self.fit(mixture, anchor), self.channels)

    def fit(self, mixture: Tensor, anchor: Tensor | None = None) -> Fit:
        """Everything up to the auto-encoder's output weights, for mixtures (batch, channel, time)."""
        focus = self._focus(mixture, anchor)
        features = self.channels(downmix(mixture), self.streams, focus)
        return self.grouping.fit(features, focus, self.streams, self.rates, self.autoencoder)

    def template(self, clean: Tensor) -> Tensor:
        """What there is to remember of one source alone, (channel, time). See `remember`."""
        return self.grouping.template(self.fit(clean[None]), self.channels)

    def remember(self, template: Tensor) -> None:
        """Look for this `template`, or sum of templates, from now on. Checkpoints keep it."""
        require(template.shape == self.memory.shape, "the template is from a model with other channels")
        self.memory.copy_(template.detach() / template.detach().max().clamp(min=1e-20))

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        fit = self.fit(mixture[None], **{name: cue[None] for name, cue in cues.items()})
        times = self.frontend.frame_times(fit.features.spectrogram.shape[-1])
        return self.grouping.views(fit, self.channels, times, self.rates)

    def _focus(self, mixture: Tensor, anchor: Tensor | None) -> Focus:
        focus, usual = Focus(strength=self.focus), None
        if self.memory.any():
            focus.memory, usual = self.memory, self.channels.usual_pitches(self.memory)
        if self.pitch_range is not None:
            usual = attention.within_range(self.pitch_range, self.channels.pitchgram.pitches)
        if usual is not None:
            focus.pitches = usual.expand(len(mixture), -1)
        if anchor is not None:
            focus.anchor = attention.anchor_frames(anchor, self.frontend.hop_length).to(mixture)
        return focus
