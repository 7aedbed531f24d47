"""A compact mask network on sepnet's own stages."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT, Gammatone
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.layers import ConvolutionBlock
from sepnet.models.masknet.cues import CUES
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require_choice, require_count

_RESOLVED = 3500.0  # Hz; above it, STFT bins share one input and one mask among _POOL
_POOL = 6


class MaskNet(Separator):
    """The front end's log spectrum and any further cues -> dilated convolutions over time -> masks.

    Args:
        sources: outputs.
        frontend: `stft`, or `gammatone` with `channels` filters.
        window, hop: in seconds.
        features: any of `pitch`, `cortical` and `onsets`.
        learnable: train the filters' centres and bandwidths, the scales and rates, and the neurons' constants.
        width, blocks: of the network; dilations double from 1 to 16 frames, and start again.
        spatial: with two to eight channels, refine the masked sources with a `SpatialFilter`.
    """

    owners: Tensor

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        sources: int = 2,
        frontend: str = "stft",
        channels: int = 64,
        window: float = 0.064,
        hop: float = 0.016,
        features: Sequence[str] = ("pitch",),
        learnable: bool = True,
        width: int = 160,
        blocks: int = 5,
        spatial: bool = False,
    ) -> None:
        super().__init__()
        require_count(2, sources=sources)
        require_count(1, width=width, blocks=blocks)
        limits.at_most(limits.STREAMS, sources=sources)
        limits.at_most(limits.WIDTH, width=width)
        limits.at_most(limits.BLOCKS, blocks=blocks)
        require_choice("frontend", frontend, ("stft", "gammatone"))
        for name in features:
            require_choice("features", name, CUES)
        self.sample_rate, self.sources, self.stft = sample_rate, sources, STFT(sample_rate, window, hop)
        self.use_spatial_filter(spatial)
        if frontend == "stft":
            self.frontend = self.stft
            bins, resolved = (torch.arange(len(self.stft.frequencies)), int((self.stft.frequencies < _RESOLVED).sum()))
            owners = bins.minimum(resolved + (bins - resolved).clamp(min=0) // _POOL)
        else:
            self.frontend = Gammatone(sample_rate, channels, 70, bandwidth=0.6, hop=hop, learnable=learnable)
            owners = torch.arange(channels)
        self.register_buffer("owners", owners, persistent=False)
        self.bands = int(owners[-1]) + 1
        self.features = nn.ModuleDict({name: CUES[name](self.stft, learnable) for name in features})
        inputs = self.bands + sum(cue.size for cue in self.features.values())  # type: ignore[misc]
        body = [ConvolutionBlock(width, 2 ** (block % 5)) for block in range(blocks)]
        self.network = nn.Sequential(
            nn.Linear(inputs, width), *body, nn.LayerNorm(width), nn.Linear(width, sources * self.bands)
        )

    def group(self, mixture: Tensor) -> Grouping:
        with torch.autocast(mixture.device.type, enabled=False):
            inputs = torch.cat(list(self._inputs(downmix(mixture)).values()), 1)
        logits = self.network(inputs.mT).to(mixture.dtype).unflatten(-1, (self.sources, self.bands))
        return Grouping(logits.softmax(2).index_select(3, self.owners).permute(0, 2, 3, 1))

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        views = {}
        for name, (values,) in self._inputs(downmix(mixture[None])).items():
            views[name] = View(values, torch.arange(len(values)), self.frontend.frame_times(values.shape[1]), "input")
        if isinstance(self.frontend, Gammatone):
            gains = torch.fft.rfft(self.frontend.impulses().real, 4096).abs()
            hz = torch.fft.rfftfreq(4096, 1 / self.sample_rate)
            views["filters"] = View(gains.T, hz, torch.arange(len(gains)), x_label="filter")
        return views

    def _inputs(self, waveform: Tensor) -> dict[str, Tensor]:
        spectrum = self.stft.magnitude(waveform) / self.stft.taper.norm()
        if isinstance(self.frontend, STFT):
            levels = spectrum.new_zeros(len(spectrum), self.bands, spectrum.shape[2]).index_add(
                1, self.owners, spectrum
            )
        else:
            levels = self.frontend.magnitude(waveform) * self.bands**0.5
        cues = {name: cue(spectrum)[..., : levels.shape[2]] for name, cue in self.features.items()}
        return {"spectrum": torch.log(levels + 0.05) + 1, **cues}
