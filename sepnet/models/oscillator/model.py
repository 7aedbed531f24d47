"""Separation by the synchrony of relaxation oscillators."""

import inspect
import logging
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from sepnet.frontend import STFT, CochleotopicMap, PitchGram, VoiceTracker
from sepnet.frontend.dense import DenseGammatone
from sepnet.frontend.filterbank import frame_means, frames_to_samples
from sepnet.frontend.level import downmix
from sepnet.kernels.blocks import for_each_item, is_accelerator
from sepnet.kernels.checks import checked_at_the_end
from sepnet.models.base import Grouping, Separation, Separator, View
from sepnet.models.oscillator import continuity, map_choice, parts, synchrony
from sepnet.models.oscillator.parts import Heard, Image
from sepnet.neurons import Dynamics, OscillatorClique, OscillatorGrid
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require_choice, require_count, require_positive

_PITCHES = 500.0  # Hz; with no tracker, the CAM's bins must resolve the pitches themselves
_LOG = logging.getLogger("sepnet")
_RESOLVED = 190 / 256  # of the channels, in which the narrow filters resolve harmonics
_FRAMES_A_THREAD, _FRAMES_ON_A_GPU = 32, 192  # of each item at once; the weights of one frame take 2 MB


class OscillatorNetwork(Separator):
    """Rouat and Pichevar's two layers: the first segments a map, and the second binds the channels.

    With the CSM, what comes and goes is first, and what lasts is last; without `continuity`, the strongest bursts
    are first. With the CAM, the lower voice is first.
    The steps are `analyse`, `segment` and `bind`. They call the `drive`, `segmentation` and `binding`
    of `parts`, which `continuity` chooses and which can be replaced.

    Args:
        streams: sources to return.
        image: `cam`, `csm`, or `auto` to choose for each mixture.
        channels, bandwidth: of the Bark-spaced gammatone bank from 100 Hz to 3.6 kHz; in ERBs.
        bins, window, hop: of the maps; in seconds.
        envelopes_from: the first channel, from 1, whose envelope the CAM takes; None for that at about 1.9 kHz.
        continuity: drive the first layer by each cell's relation to its past and future, not by its level.
        step, inhibition: Euler's step, and the strength of the global controllers.
        first_coupling, first_selectivity, first_duration: 0.25 and lambda of equation 3; time units a frame.
        second_coupling, second_selectivity, second_duration: likewise for equation 10.
        groups: of synchronous channels that are told apart in a frame.
        mask: `binary`, or `soft` to share a group between two streams.
        normalise: give every frame of a source the same level, as the paper does; they then no longer add up.
        map_range, emphasis: without `continuity`, how many dB under the peak a cell still fires; and by how many dB an
            octave the CSM favours the treble.
    """

    has_fixed_order = True

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 8000,
        streams: int = 2,
        image: str = "auto",
        channels: int = 256,
        bandwidth: float = 0.5,
        bins: int = 50,
        window: float = 0.032,
        hop: float = 0.016,
        envelopes_from: int | None = 190,
        continuity: bool = True,
        step: float = 0.1,
        inhibition: float = 0.005,
        first_coupling: float = 0.25,
        first_selectivity: float = 1.0,
        first_duration: float = 40.0,
        second_coupling: float = 1.5,
        second_selectivity: float = 30.0,
        second_duration: float = 230.0,
        groups: int = 6,
        mask: str = "soft",
        normalise: bool = False,
        seed: int = 0,
        map_range: float = 12.0,
        emphasis: float = 0.0,
    ) -> None:
        super().__init__()
        require_count(2, streams=streams, channels=channels)
        limits.at_most(limits.STREAMS, streams=streams)
        require_count(streams, groups=groups)
        envelopes_from = round(_RESOLVED * channels) if envelopes_from is None else envelopes_from
        require_count(1, envelopes_from=envelopes_from)
        if envelopes_from > channels:
            _LOG.warning(
                "sepnet: envelopes_from=%d lies past the %d channels, so none is an envelope", envelopes_from, channels
            )
        require_positive(map_range=map_range)
        require_choice("image", image, ("auto", "cam", "csm"))
        require_choice("mask", mask, ("soft", "binary"))
        self.sample_rate, self.streams, self.image, self.continuity = sample_rate, streams, image, continuity
        self.groups, self.mask, self.normalise = groups, mask, normalise
        self.first_duration, self.second_duration = first_duration, second_duration
        self.frontend: DenseGammatone = DenseGammatone(sample_rate, channels, 100, 3600, "bark", bandwidth, hop)
        self.csm = CochleotopicMap(sample_rate, window, hop, bins)
        self.cam = CochleotopicMap(sample_rate, window, hop, bins, None if continuity else _PITCHES, envelopes_from)
        self.stft = STFT(sample_rate, max(0.064, 2 * hop), hop)
        self.tracker = VoiceTracker(PitchGram(self.stft.frequencies, high=400))
        dynamics = Dynamics(step=step, inhibition=inhibition)
        long_range = round(29 * channels / 256), round(32 * channels / 256)
        self.csm_layer = OscillatorGrid(channels, bins, first_coupling, first_selectivity, None, dynamics, seed)
        self.cam_layer = OscillatorGrid(channels, bins, first_coupling, first_selectivity, long_range, dynamics, seed)
        self.binding_layer = OscillatorClique(channels, second_coupling, second_selectivity, dynamics, seed)

        self.drive: Callable[[Heard], Tensor] = parts.LevelDrive(map_range, emphasis, self.cam)
        self.segmentation: Callable[[OscillatorGrid, Image, float], Tensor] = parts.ActivityProduct(self.cam)
        self.binding: Callable[[OscillatorClique, Tensor, Image | None, float, int], Tensor] = parts.RowBinding()
        if continuity:
            self.drive = parts.ContinuityDrive(self.cam, self.tracker.pitchgram)
            self.segmentation, self.binding = parts.FiringOrder(), parts.PhaseBinding()

    @full_precision
    @eager
    def group(self, mixture: Tensor) -> Grouping:
        waveforms = downmix(mixture)
        if type(self).analyse is OscillatorNetwork.analyse:
            batches = self._images(waveforms)
        else:  # a subclass's own, which takes one waveform
            images = [self.analyse(waveform) for waveform in waveforms]
            batches = [([item], Image(image.inputs[None], image.is_cam)) for item, image in enumerate(images)]
        with checked_at_the_end():
            strengths = torch.cat([self._through_the_layers(image) for _, image in batches])
        order = [item for items, _ in batches for item in items]
        back = sorted(range(len(order)), key=order.__getitem__)
        from_cam = mixture.new_tensor([[float(image.is_cam)] * self.streams for items, image in batches for _ in items])
        masks = synchrony.stream_masks(strengths[back], self.streams, self.mask == "binary")
        return Grouping(masks, attributes={"from_cam": from_cam[back]})

    def analyse(self, waveform: Tensor) -> Image:
        """The map of one waveform, (time,), as inputs of at most 1; a cell under 0 is held silent."""
        ((_, image),) = self._images(waveform[None])
        return Image(image.inputs[0], image.is_cam)

    def segment(self, image: Image) -> Tensor:
        """The first layer and the multiplicative synapses: (frame, channel), from 0 to 1."""
        return self.segmentation(self.cam_layer if image.is_cam else self.csm_layer, image, self.first_duration)

    def bind(self, inputs: Tensor, image: Image | None = None) -> Tensor:
        """The second layer: each channel's strength, (frame, channel), from 0 to 1. The `image` may couple it."""
        return self.binding(self.binding_layer, inputs, image, self.second_duration, self.groups)

    @full_precision
    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        waveform, hz = downmix(mixture[None])[0], self.frontend.frequencies
        image, bands = self.analyse(waveform), self.frontend.analytic(waveform)
        frame = int(image.inputs.amax(-1).std(-1).argmax())
        when = f"at {frame * self.frontend.hop_length / self.sample_rate:.2f} s"
        inputs = parts.LEAST_INPUT + self.segment(Image(image.inputs[frame, None], image.is_cam))
        traces = self.binding_layer.trace(inputs, self.second_duration, 4.0)[0]
        time, chosen = 4.0 * torch.arange(1, traces.shape[1] + 1), inputs[0].argsort()[[0, 1, -2, -1]]
        views = {}
        for name, analysis in (("CAM", self.cam), ("CSM", self.csm)):
            logs = analysis(bands)[frame]
            views[f"{name} {when}"] = View(
                logs.maximum(logs.max() - 7), hz, analysis.frequencies, "channel (Hz)", "bin (Hz)"
            )
        views[f"spikes of layer 2 {when}"] = View((traces > 0).float(), hz, time, "channel (Hz)", "time units")
        views[f"potentials of layer 2 {when}"] = View(
            traces[chosen], hz[chosen], time, "channel (Hz)", "time units", True
        )
        return views

    def _images(self, waveforms: Tensor) -> list[tuple[list[int], Image]]:
        """The items that take the CSM and those that take the CAM, each with inputs (item, frame, channel, bin)."""
        frequencies, hop = self.frontend.frequencies, self.frontend.hop_length / self.sample_rate
        levels = self.frontend.magnitude(waveforms)
        lasting = for_each_item(lambda own: continuity.lasting_level(own, frequencies, hop), levels)
        if self.continuity or self.image == "auto":
            takes_cam, voices = map_choice.choose(
                self.image, waveforms, levels, lasting, frequencies, self.stft, self.tracker
            )
        else:
            takes_cam, voices = torch.full((len(waveforms),), self.image == "cam"), None

        def inputs(
            is_cam: bool, waveform: Tensor, levels: Tensor, lasting: Tensor, voices: Tensor | None = None
        ) -> Tensor:
            analysis = self.cam if is_cam else self.csm
            signals = self.frontend.real_and_envelopes(waveform, (analysis.envelopes_from or len(frequencies) + 1) - 1)
            logs = analysis.of_signals(signals)
            return self.drive(Heard(logs, signals, levels, lasting, voices, frequencies, hop, is_cam))

        choices, images = takes_cam.tolist(), []
        for is_cam in sorted(set(choices)):
            items = [item for item, choice in enumerate(choices) if choice == is_cam]
            heard = [waveforms, levels, lasting, *([voices] if is_cam and voices is not None else [])]
            driven = for_each_item(partial(inputs, is_cam), *(values[items] for values in heard))
            images.append((items, Image(driven, is_cam)))
        return images

    def _through_the_layers(self, image: Image) -> Tensor:
        """(item, frame, channel, bin) -> (item, frame, channel). No frame depends on another."""
        items, frames = image.inputs.shape[:2], image.inputs.flatten(0, 1)
        at_once = (
            _FRAMES_ON_A_GPU * items[0] if is_accelerator(frames.device) else _FRAMES_A_THREAD * torch.get_num_threads()
        )
        takes_image = "image" in inspect.signature(self.bind).parameters  # a subclass's own may not
        images = (Image(part, image.is_cam) for part in frames.split(at_once))
        return torch.cat([self.bind(self.segment(part), *[part] * takes_image) for part in images]).unflatten(0, items)

    def _separate(self, mixture: Tensor, cues: dict[str, Tensor]) -> Separation:
        result = super()._separate(mixture, cues)
        if self.normalise:
            hop = self.frontend.hop_length
            power = frame_means(result.sources.square().mean(2, keepdim=True), hop)
            mean = power.mean(-1, keepdim=True)
            gain = (mean / (power + 1e-3 * mean + 1e-30)).sqrt()
            result.sources = result.sources * frames_to_samples(gain, hop, mixture.shape[-1])
        return result
