"""Separation by the synchrony of relaxation oscillators."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet import limits
from sepnet.errors import require_choice, require_count
from sepnet.frontend import STFT, CochleotopicMap, Gammatone, PitchGram, VoiceTracker
from sepnet.frontend.filterbank import frame_means, frames_to_samples
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separation, Separator, View
from sepnet.models.oscillator import continuity, synchrony
from sepnet.neurons import Dynamics, OscillatorClique, OscillatorGrid

_FRAMES_A_THREAD, _FRAMES_ON_A_GPU = 6, 256  # at once; the weights of one frame take 2 MB
_MAP_RANGE = 4.6  # natural log units of the map, 40 dB, that become inputs from 0 to 1
_LEAST_INPUT = 0.1  # keeps every unit of the second layer oscillating
# Layer 1 starts level, so its units fire in the order of their inputs; these make activity follow the cue.
_START, _CUE_RANGE, _FULL_ACTIVITY = 0.95, 0.75, 0.85


class Image(NamedTuple):
    """The first layer's inputs, (frame, channel, bin), and which map they come from."""

    inputs: Tensor
    is_cam: bool


class OscillatorNetwork(Separator):
    """Rouat and Pichevar's two layers: the first segments a map, and the second binds the channels.

    With the CSM, what comes and goes is first, and what lasts is last. With the CAM, the lower voice is first.

    Args:
        streams: sources to return.
        image: `cam`, `csm`, or `auto` to choose for each mixture.
        channels, bandwidth: of the Bark-spaced gammatone bank from 100 Hz to 3.6 kHz; in ERBs.
        bins, window, hop: of the maps; in seconds.
        envelopes_from: the first channel, from 1, whose envelope the CAM takes.
        continuity: drive the first layer by each cell's relation to its past and future, not by its level.
        step, inhibition: Euler's step, and the strength of the global controllers.
        first_coupling, first_selectivity, first_duration: 0.25 and lambda of equation 3; time units a frame.
        second_coupling, second_selectivity, second_duration: likewise for equation 10.
        groups: of synchronous channels that are told apart in a frame.
        mask: `binary`, or `soft` to share a group between two streams.
        normalise: give every frame of a source the same level, as the paper does; they then no longer add up.
    """

    has_fixed_order = True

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
        envelopes_from: int = 190,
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
    ) -> None:
        super().__init__()
        require_count(2, streams=streams, channels=channels)
        limits.at_most(limits.STREAMS, streams=streams)
        require_count(streams, groups=groups)
        require_count(1, envelopes_from=envelopes_from)
        require_choice("image", image, ("auto", "cam", "csm"))
        require_choice("mask", mask, ("soft", "binary"))
        self.sample_rate, self.streams, self.image, self.continuity = sample_rate, streams, image, continuity
        self.groups, self.mask, self.normalise = groups, mask, normalise
        self.first_duration, self.second_duration = first_duration, second_duration
        self.frontend: Gammatone = Gammatone(sample_rate, channels, 100, 3600, "bark", bandwidth, hop)
        self.csm = CochleotopicMap(sample_rate, window, hop, bins)
        self.cam = CochleotopicMap(sample_rate, window, hop, bins, envelopes_from=envelopes_from)
        self.stft = STFT(sample_rate, max(0.064, 2 * hop), hop)
        self.tracker = VoiceTracker(PitchGram(self.stft.frequencies, high=400))
        dynamics = Dynamics(step=step, inhibition=inhibition)
        long_range = round(29 * channels / 256), round(32 * channels / 256)
        self.csm_layer = OscillatorGrid(channels, bins, first_coupling, first_selectivity, None, dynamics, seed)
        self.cam_layer = OscillatorGrid(channels, bins, first_coupling, first_selectivity, long_range, dynamics, seed)
        self.binding_layer = OscillatorClique(channels, second_coupling, second_selectivity, dynamics, seed)

    def group(self, mixture: Tensor) -> Grouping:
        masks, used_cam = [], []
        frames = _FRAMES_A_THREAD * torch.get_num_threads() if mixture.device.type == "cpu" else _FRAMES_ON_A_GPU
        for waveform in downmix(mixture):
            image = self.analyse(waveform)
            strengths = [self.bind(self.segment(Image(part, image.is_cam))) for part in image.inputs.split(frames)]
            masks.append(synchrony.stream_masks(torch.cat(strengths), self.streams, self.mask == "binary"))
            used_cam.append([float(image.is_cam)] * self.streams)
        return Grouping(torch.stack(masks), attributes={"from_cam": mixture.new_tensor(used_cam)})

    def analyse(self, waveform: Tensor) -> Image:
        """The map of one waveform, (time,), as inputs from 0 to 1."""
        bands, levels = self.frontend.analytic(waveform), self.frontend.magnitude(waveform)
        axes = self.frontend.frequencies, self.frontend.hop_length / self.sample_rate
        lasting = continuity.lasting_level(levels, *axes)
        voices = self._two_voices(waveform, levels, lasting)
        logs = (self.csm if voices is None else self.cam)(bands)
        if not self.continuity:
            return Image((1 + (logs - logs.max()) / _MAP_RANGE).relu(), voices is not None)
        if voices is None:
            cue = continuity.novelty(levels, lasting, continuity.line_height(levels, *axes))
        else:
            cue = continuity.periodicity(self.cam, bands, self.tracker.pitchgram.pitches, voices)
        # The cue drives each channel's strongest bins, so channels that follow one partial are neighbours.
        presence = torch.exp((8 * (logs - logs.amax(-1, keepdim=True))).clamp(min=-20))
        return Image(presence * torch.exp(_CUE_RANGE * (cue.T[..., None] - 1)), voices is not None)

    def segment(self, image: Image) -> Tensor:
        """The first layer and the multiplicative synapses: (frame, channel), from 0 to 1."""
        layer = self.cam_layer if image.is_cam else self.csm_layer
        start = layer.resting(len(image.inputs), _START, 0.0) if self.continuity else None
        firing, _ = layer(image.inputs, self.first_duration, start)
        if self.continuity:
            return synchrony.multiplicative_synapses(firing.activity, False, geometric=True) / _FULL_ACTIVITY
        return synchrony.multiplicative_synapses(firing.activity, image.is_cam, geometric=False)

    def bind(self, inputs: Tensor) -> Tensor:
        """The second layer. Channels that fire in phase share one strength, their mean input."""
        firing, _ = self.binding_layer(_LEAST_INPUT + inputs, self.second_duration)
        means = synchrony.group_means(inputs, synchrony.phase_groups(firing, self.groups), self.groups)
        if self.continuity:
            return means
        weakest, strongest = means.aminmax(dim=1, keepdim=True)
        return (means - weakest) / (strongest - weakest + 1e-9)

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        waveform, hz = downmix(mixture[None])[0], self.frontend.frequencies
        image, bands = self.analyse(waveform), self.frontend.analytic(waveform)
        frame = int(image.inputs.amax(-1).std(-1).argmax())
        when = f"at {frame * self.frontend.hop_length / self.sample_rate:.2f} s"
        inputs = _LEAST_INPUT + self.segment(Image(image.inputs[frame, None], image.is_cam))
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

    def _two_voices(self, waveform: Tensor, levels: Tensor, lasting: Tensor) -> Tensor | None:
        """The voices' pitch probabilities, (2, pitch, frame), if the CAM is to be used."""
        # Speech alone has a little that lasts, and two held vowels have nothing else.
        power, upper = levels.square(), self.frontend.frequencies[:, None] > continuity.LOWEST_GLIDE
        share, upper_share = ((part * (levels < lasting)).sum() / part.sum() for part in (power, power * upper))
        if self.image == "csm" or (self.image == "auto" and ((share > 0.3) | (upper_share > 0.2)) & (share < 0.9)):
            return None
        magnitude = self.stft.magnitude(waveform[None])[..., : levels.shape[1]]
        matches, loudness = self.tracker.pitchgram(magnitude), magnitude.norm(dim=1)
        voices = self.tracker(matches, loudness)[0]
        both = (voices.sum(1).prod(0) * loudness[0]).sum() / loudness.sum()
        weaker = ((voices * matches).sum(1).amin(0) * loudness[0]).sum() / loudness.sum()
        return voices if self.image == "cam" or (both > 0.12 and (share <= 0.3 or weaker > 0.3)) else None

    def _separate(self, mixture: Tensor, cues: dict[str, Tensor]) -> Separation:
        result = super()._separate(mixture, cues)
        if self.normalise:
            hop = self.frontend.hop_length
            power = frame_means(result.sources.square().mean(2, keepdim=True), hop)
            mean = power.mean(-1, keepdim=True)
            gain = (mean / (power + 1e-3 * mean + 1e-30)).sqrt()
            result.sources = result.sources * frames_to_samples(gain, hop, mixture.shape[-1])
        return result
