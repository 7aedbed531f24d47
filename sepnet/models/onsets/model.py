"""Segmentation by the spikes of onset and offset neurons."""

import math

import torch
from torch import Tensor, nn

from sepnet._moved import former_names
from sepnet.frontend import Gammatone, OnsetFilter
from sepnet.models.base import View
from sepnet.models.onsets import background_gate as background_gate
from sepnet.models.onsets import boundaries, pretraining
from sepnet.models.onsets.boundaries import BAND_POOL, Segment, Tally
from sepnet.models.onsets.circuit import FRAME, LOOK_AHEAD, SpikingCircuit
from sepnet.models.onsets.network import PEAK_MEMORY
from sepnet.models.onsets.results import Segmentation, SpikeMaps
from sepnet.models.onsets.streaming import StreamingOnsets
from sepnet.models.onsets.whole_clips import TrainableOnsets
from sepnet.neurons import IntegrateAndFire
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_choice, require_positive
from sepnet.weights import shipped

__getattr__ = former_names(__name__)
_STEP = 0.0005  # seconds


class OnsetSegmenter(StreamingOnsets, TrainableOnsets):
    """Gammatone bands, rectified, filtered for change, compressed, and clustered by spiking neurons.

    Args:
        channels, low, high: of the gammatone bank, in Hz.
        compression: `after` the filter, as in the paper, or `before` it, which measures relative change.
        dynamic_range: dB under the recent peak at which the logarithm's knee lies.
        smoothing: standard deviation of a Gaussian that first smooths and aligns the bands, in seconds.
        k, r: of the `OnsetFilter`.
        least_input: the compressed signal under which a neuron never fires.
        tilt: weighs a band by its width to this power, since narrow bands fluctuate more.
        leak, spread, reach, lateral: of both layers; see `IntegrateAndFire`.
        refractory, offset_refractory: in seconds.
        offset_weight: what an offset spike counts towards a boundary.
        rule: `first` is the paper's; `peak` puts the boundary where the spikes are densest.
        spikes, window, shortest: a boundary needs `spikes` in `window` s, `shortest` s from any other.
        latency: seconds taken off each boundary besides the filters' own delay.
        learned: drive both layers by a `SpikingCircuit`, and let their constants train.
        pretrained: with `learned`, take the weights that ship, frozen until `requires_grad_()`. They serve the filters
            and neurons of `onsets_speech` alone; any others get the model that needs no weights.
    """

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 24000,
        channels: int = 40,
        low: float = 60.0,
        high: float = 10500.0,
        compression: str = "before",
        dynamic_range: float = 45.0,
        smoothing: float = 0.008,
        k: float = 1800.0,
        r: float = 1.2,
        least_input: float = 0.5,
        tilt: float = 0.2,
        leak: float = 290.0,
        spread: int = 7,
        reach: int = 10,
        lateral: float = 0.02,
        refractory: float = 0.009,
        offset_refractory: float = 0.005,
        offset_weight: float = 0.0,
        rule: str = "peak",
        spikes: float = 5.0,
        window: float = 0.02,
        shortest: float = 0.025,
        latency: float = 0.0,
        learned: bool = False,
        pretrained: bool = False,
    ) -> None:
        super().__init__()
        require_choice("compression", compression, ("before", "after"))
        require_choice("rule", rule, ("first", "peak"))
        require_positive(dynamic_range=dynamic_range, spikes=spikes, window=window, shortest=shortest)
        require_positive(least_input=least_input)
        require(0 <= smoothing <= 0.1, f"smoothing must lie between 0 and 0.1 s, not {smoothing}")
        if learned and pretrained and not pretraining.serves(self.settings):
            learned = pretrained = self.settings["learned"] = self.settings["pretrained"] = False
        self.sample_rate, self.compression, self.knee = sample_rate, compression, 10 ** (-dynamic_range / 20)
        self.offset_weight, self.rule, self.spikes = offset_weight, rule, spikes
        self.bank = Gammatone(sample_rate, channels, low, high, hop=_STEP)
        self.step = self.bank.hop_length / sample_rate
        self.window, self.shortest = (max(1, round(seconds / self.step)) for seconds in (window, shortest))
        self.filter = OnsetFilter(k, r, self.step)
        reach = 0 if learned else reach  # through links that only excite, a gradient would grow at every step
        self.onset_layer, self.offset_layer = (
            IntegrateAndFire(channels, leak, least_input / leak, pause, self.step, spread, reach, lateral, learned)
            for pause in (refractory, offset_refractory)
        )

        widths = self.bank.bandwidths
        rises = 3 / (2 * math.pi * widths)  # when each gammatone peaks
        lags = (rises.max() - rises + 3 * smoothing if smoothing else torch.zeros_like(rises))[:, None]
        time = torch.arange(math.ceil((float(lags.max()) + 3 * smoothing) / self.step) + 1) * self.step
        self.register_buffer("smoother", (-0.5 * ((time - lags) / (smoothing or 1)).square()).softmax(1), False)
        self.register_buffer("gains", (widths[:, None] / 130) ** tilt, persistent=False)
        reaction = LOOK_AHEAD * FRAME * self.step if learned else (rule == "peak") * self.filter.zero_crossing
        self.delay = float((rises + lags[:, 0]).median()) + latency + reaction
        self.history = -(-self.bank.taps // self.bank.hop_length) + len(time) + self.filter.taps  # steps

        self.least_input, self.is_pretrained = least_input, learned and pretrained
        with torch.random.fork_rng(devices=[], enabled=self.is_pretrained):  # a start that is overwritten uses no seed
            self.circuit = SpikingCircuit(channels, k, r, self.step) if learned else None
        if self.is_pretrained:
            self.load_state_dict(self.state_dict() | shipped("onsets_speech"))
            self.requires_grad_(False)

    @eager
    @full_precision
    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Segmentation:
        """Segment (batch, channel, time) at `sample_rate`; `lengths` gives the samples before any padding."""
        audio = self.checked(audio)
        maps, state = self.feed(audio, last=True)
        spans = self.spans(audio, [audio.shape[-1]] * len(audio) if lengths is None else lengths)
        # Boundaries are lists of any length, so they are found on the host, which reads the whole batch once.
        whole, on_host, segments = SpikeMaps(*(m.detach().cpu() for m in maps.then(self.flush(state)))), audio.cpu(), []
        centres = self.bank.frequencies.cpu()
        for item, span in enumerate(spans):
            own, tally = audio[item, :, :span], self.tally(whole, item)
            if span < audio.shape[-1]:  # its end is not the batch's
                alone, state = self.feed(own[None], last=True)
                tally = self.tally(alone.then(self.flush(state)))
            segments.append(
                self._segments(tally, span / self.sample_rate, self.levels(on_host[item, :, :span]), centres)
            )
        return Segmentation(maps, [torch.tensor([s.start for s in item]) for item in segments], segments)

    def levels(self, audio: Tensor) -> Tensor:
        """For `segments`: (channel, time) -> the level in each column of a `Tally`."""
        return background_gate.column_levels(audio, BAND_POOL * self.bank.hop_length)

    def tally(self, maps: SpikeMaps, item: int = 0, steps: int | None = None) -> Tally:
        return Tally.of((maps.onsets[item] + self.offset_weight * maps.offsets[item])[:, :steps])

    def segments(self, tally: Tally, duration: float, levels: Tensor | None = None) -> list[Segment]:
        """Each runs from a boundary to the next, or to the end. With `levels`, a faint background starts none."""
        return self._segments(tally, duration, levels, self.bank.frequencies.cpu())

    def _segments(self, tally: Tally, duration: float, levels: Tensor | None, centres: Tensor) -> list[Segment]:
        rule = boundaries.peaks if self.rule == "peak" else boundaries.first_crossings
        steps = rule(tally.counts, self.spikes, self.window, self.shortest) if len(tally.counts) else []
        before = self.window // 2 if self.rule == "peak" else 0
        found: dict[float, list[float]] = {}
        for step in steps:
            columns = slice(max(0, step - before) // BAND_POOL, (step - before + self.window) // BAND_POOL + 1)
            start = min(max(0.0, step * self.step - self.delay), duration)
            column = BAND_POOL * self.step
            if levels is None or background_gate.is_audible(start, levels, column, self.knee, PEAK_MEMORY):
                found.setdefault(start, centres[tally.bands[:, columns].any(1)].tolist())
        ends = [*list(found)[1:], duration]
        return [Segment(start, end, found[start]) for start, end in zip(found, ends, strict=False) if start < end]

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        maps, _ = self.feed(mixture[None], last=True)
        return {
            f"{name} map": self.view(Tally.of(spikes[0]))
            for name, spikes in zip(("onset", "offset"), maps, strict=True)
        }

    def view(self, tally: Tally) -> View:
        bands = nn.functional.pad(tally.bands.float(), (0, 1))
        times = (torch.arange(bands.shape[1]) + 0.5) * BAND_POOL * self.step - self.delay
        return View(bands, torch.arange(1, len(bands) + 1), times, "band")
