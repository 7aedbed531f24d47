"""Separation by grouping the channels whose slow modulations coincide."""

import logging
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from sepnet.frontend import STFT, RateFilters
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.coherence import attention
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.autoencoder import NonlinearPCA
from sepnet.models.coherence.channels import CorticalChannels, FixedChannels, FourierChannels
from sepnet.models.coherence.frame_grouping import CausalStart, ColumnStart, Fit, FrameGrouping, TrackedStart
from sepnet.models.coherence.learned_channels import MOST_UNITS
from sepnet.models.coherence.network import HOP
from sepnet.runtime.compiling import is_exporting
from sepnet.validation import limits
from sepnet.validation.conversion import as_tensor, plain_settings
from sepnet.validation.errors import require, require_choice, require_count

_LOG = logging.getLogger("sepnet")
# What the learned features were trained with, or what only the fixed channels have.
_SERVED = {
    "sample_rate": 16000,
    "window": 0.064,
    "hop": HOP,
    "rates": (8, 16),
    "band_pass": False,
    "pitch": True,
    "pull": 0.0003,
    "inertia": 0.01,
}


class TemporalCoherence(Separator):
    """Krishnan, Elhilali and Shamma, "Segregating Complex Sound Sources through Temporal Coherence".

    It has three parts. `channels` say what is heard, `grouping` measures their coincidences and reads the masks
    out, and `autoencoder` decomposes the coincidences into streams. With `channels="learned"`, the model is a
    `LearnedCoherence`.

    Call it as `model(mixture, anchor=signal)` to attend to the source that rises and falls with
    `signal`, (batch, time). An attended or remembered source comes first.

    Args:
        streams: hidden units, and so sources. With learned channels, `auto` counts the talkers,
            and gives the background a stream too.
        channels: `cortical` (the paper's), `fourier` or `learned`. Learned channels serve only the defaults of
            `sample_rate`, `window`, `hop`, `rates`, `band_pass`, `pitch`, `pull` and `inertia`; a change
            gets `fourier`.
        window, hop: of the STFT that is masked, in seconds; the hop is also the time step.
        scales: of the cortical channels, in cycles an octave.
        rates: of the modulation filters, in Hz.
        band_pass: the paper's causal filters; False makes them zero-phase, and opens the first and the last.
        pitch: append the pitch-gram to the channels.
        iterations, pull, inertia: of the auto-encoder; see `NonlinearPCA`.
        pitch_range: [low, high] in Hz, to attend to.
        focus: with attention, how far the other columns are turned down; 1 leaves the anchor columns alone.
        pretrained: give learned channels the weights that ship. They are frozen until `requires_grad_()`.
        width, depth: of the network behind learned channels.
        spatial: with two to eight channels, refine the masked sources with a `SpatialFilter`.
        causal_start: with cortical channels, start each unit from the past alone, and not from the whole recording.
        harmonic_depth: of a `HarmonicNetwork` for learned channels, which changes nothing until it is trained.
    """

    channels: FixedChannels
    grouping: FrameGrouping
    autoencoder: NonlinearPCA
    memory: Tensor
    cues = ("anchor",)
    adopt_as_learned: ClassVar[Callable[..., None]]  # from learned.py, which imports this module

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        streams: int | str = 2,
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
        pretrained: bool = True,
        width: int = 256,
        depth: int = 3,
        spatial: bool = False,
        causal_start: bool = False,
        harmonic_depth: int = 0,
    ) -> None:
        super().__init__()
        require_choice("channels", channels, ("learned", "fourier", "cortical"))
        require(0 <= focus <= 1, f"focus must lie between 0 and 1, not {focus}")
        given = {**locals(), "rates": tuple(rates)}
        unserved = [name for name, served in _SERVED.items() if given[name] != served]
        if channels == "learned" and unserved:
            _LOG.warning("sepnet: the learned features do not serve this %s; using channels=fourier", unserved[0])
            channels = self.settings["channels"] = "fourier"
        require(channels == "cortical" or not causal_start, "causal_start needs channels=cortical")
        require(streams != "auto" or channels == "learned", "streams=auto needs the learned channels; give a number")
        self.streams: int = MOST_UNITS if streams == "auto" else streams  # type: ignore[assignment]
        require_count(2, streams=self.streams)
        limits.at_most(limits.STREAMS, streams=self.streams)
        self.sample_rate, self.pitch, self.focus = sample_rate, pitch, focus
        self.frontend: STFT = STFT(sample_rate, window, hop)
        self.use_spatial_filter(spatial)
        self.rates = RateFilters(rates, sample_rate / self.frontend.hop_length, band_pass, complete=not band_pass)

        self.__class__ = self.named_class()
        if channels == "learned":
            sizes = width, depth, harmonic_depth
            TemporalCoherence.adopt_as_learned(self, streams == "auto", iterations, pretrained, *sizes)
        elif channels == "fourier":
            self.channels = FourierChannels(self.frontend, pitch)
            start = TrackedStart() if pitch else ColumnStart()
            self.grouping = FrameGrouping(self.channels, start, attends_to_pitch=pitch_range is not None)
            self.autoencoder = NonlinearPCA(iterations, pull, inertia, relative=True)
        else:
            self.channels = CorticalChannels(self.frontend, scales, rates, pitch)
            first = CausalStart() if causal_start else ColumnStart()
            self.grouping = FrameGrouping(self.channels, first, attends_to_pitch=pitch_range is not None)
            self.autoencoder = NonlinearPCA(iterations, pull, inertia)

        self.register_buffer("memory", torch.zeros(self.channels.template_size))
        self._remembers = False  # for torch.export, which cannot read the memory
        self.register_load_state_dict_post_hook(_note_memory)
        self.pitch_range = pitch_range
        if pitch_range is not None:
            require(pitch, "pitch_range needs pitch=true")
            attention.check_range(pitch_range, self.channels.pitchgram.pitches)

    @property
    def has_fixed_order(self) -> bool:
        if self.settings.get("causal_start"):
            return False
        return self.pitch or (self.streams == 2 and bool(self.memory.any()))  # streams start in pitch order

    def group(self, mixture: Tensor, anchor: Tensor | None = None) -> Grouping:
        return self.grouping.read_out(self.fit(mixture, anchor))

    def fit(self, mixture: Tensor, anchor: Tensor | None = None) -> Fit:
        """Everything up to the auto-encoder's output weights, for mixtures (batch, channel, time)."""
        focus = self._focus(mixture, anchor)
        features = self.channels(downmix(mixture), self.streams, focus)
        return self.grouping.fit(features, focus, self.streams, self.rates, self.autoencoder)

    def template(self, clean: Tensor) -> Tensor:
        """What there is to remember of one source alone, (channel, time). See `remember`."""
        return self.grouping.template(
            self.fit(self.checked(torch.atleast_2d(as_tensor("clean", clean))[None]).to(self.memory))
        )

    def remember(self, template: Tensor) -> None:
        """Look for this `template`, or sum of templates, from now on. Checkpoints keep it."""
        template = as_tensor("template", template)
        require(template.shape == self.memory.shape, "the template is from other channels or weights; take it again")
        self.memory.copy_(template.detach() / template.detach().abs().max().clamp(min=1e-20))
        _note_memory(self)

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        fit = self.fit(mixture[None], **{name: cue[None] for name, cue in cues.items()})
        times = self.frontend.frame_times(fit.features.spectrogram.shape[-1])
        return self.grouping.views(fit, times, self.rates)

    def _focus(self, mixture: Tensor, anchor: Tensor | None) -> Focus:
        focus, usual = Focus(strength=self.focus), None
        if self._remembers if is_exporting() else self.memory.any():
            focus.memory, usual = self.memory, self.channels.usual_pitches(self.memory)
        if self.pitch_range is not None:
            usual = attention.within_range(self.pitch_range, self.channels.pitchgram.pitches)
        if usual is not None:
            focus.pitches = usual.expand(len(mixture), -1)
        if anchor is not None:
            focus.anchor = attention.anchor_frames(anchor, self.frontend.hop_length).to(mixture)
        return focus


def _note_memory(model: TemporalCoherence, keys: object = None) -> None:
    model._remembers = bool(model.memory.any())
