"""Ideal masks, made from the references."""

from torch import Tensor

from sepnet.frontend import STFT, Gammatone
from sepnet.models.base import Grouping, Separator
from sepnet.models.masks import binary_masks, ratio_masks
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import SepnetError, require, require_choice


class Oracle(Separator):
    """The ideal binary or ratio mask. Call it as `model(mixture, references=references)`.

    Args:
        mask: `binary` gives a cell to its most powerful source; `ratio` shares it by power.
        frontend: `stft` or `gammatone`.
        window: of the STFT, in seconds.
        hop: between frames, in seconds.
        channels, spacing: of the gammatone bank.
    """

    cues = ("references",)
    has_fixed_order = True

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        mask: str = "binary",
        frontend: str = "stft",
        window: float = 0.032,
        hop: float = 0.008,
        channels: int = 128,
        spacing: str = "erb",
    ) -> None:
        super().__init__()
        require_choice("mask", mask, ("binary", "ratio"))
        require_choice("frontend", frontend, ("stft", "gammatone"))
        self.sample_rate = sample_rate
        self.mask = mask
        if frontend == "stft":
            self.frontend = STFT(sample_rate, window, hop)
        else:
            self.frontend = Gammatone(sample_rate, channels, spacing=spacing, hop=hop)

    @full_precision
    def group(self, mixture: Tensor, references: Tensor | None = None) -> Grouping:
        """`references` is (batch, source, channel, time)."""
        if references is None:
            raise SepnetError("the oracle needs the references: use `sepnet evaluate`, or pass references=")
        require(references.ndim == 4, "references must be (batch, source, channel, time)")
        peak = references.detach().abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)
        power = self.frontend.magnitude((references / peak).to(mixture.dtype)).square().sum(2)
        return Grouping(binary_masks(power) if self.mask == "binary" else ratio_masks(power))
