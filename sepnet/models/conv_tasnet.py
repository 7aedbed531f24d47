"""torchaudio's Conv-TasNet (Luo and Mesgarani), as a baseline behind the same interface."""

from torch import Tensor

from sepnet.frontend import STFT
from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separation, Separator
from sepnet.models.masks import ratio_masks
from sepnet.runtime.torchaudio_check import import_torchaudio
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require_count


class ConvTasNet(Separator):
    """It makes waveforms, so its `masks` only describe its outputs. The default size suits a CPU.

    Args:
        filters, kernel: of the encoder; the kernel in samples.
        width, hidden, blocks, stacks: of the mask generator.
    """

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        sources: int = 2,
        filters: int = 256,
        kernel: int = 64,
        width: int = 64,
        hidden: int = 128,
        blocks: int = 6,
        stacks: int = 1,
    ) -> None:
        super().__init__()
        require_count(1, sources=sources, width=width, blocks=blocks)
        limits.at_most(limits.STREAMS, sources=sources)
        limits.at_most(limits.WIDTH, width=width)
        limits.at_most(limits.BLOCKS, blocks=blocks)
        self.sample_rate, self.sources, self.frontend = sample_rate, sources, STFT(sample_rate)
        self.network = import_torchaudio().models.ConvTasNet(sources, kernel, filters, 3, width, hidden, blocks, stacks)

    def estimate(self, mixture: Tensor) -> Tensor:
        return self.network(downmix(mixture)[:, None]).float()[:, :, None]

    def group(self, mixture: Tensor) -> Grouping:
        return self._separate(mixture, {})

    def _separate(self, mixture: Tensor, cues: dict[str, Tensor]) -> Separation:
        # SI-SDR leaves the outputs' scale free: fit each to each channel, then share what is left.
        outputs, channels = self.estimate(mixture.float()).to(mixture), mixture[:, None]
        fitted = outputs * (outputs * channels).sum(-1, True) / (outputs.square().sum(-1, True) + 1e-12)
        sources = fitted + (channels - fitted.sum(1, keepdim=True)) / self.sources
        return Separation(ratio_masks(self.frontend.magnitude(sources).square().sum(2)), sources=sources)
