"""What a corpus or a scene gives to be scored."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass
class Mixture:
    """Sound with known parts.

    Attributes:
        references: (source, channel, time).
        labels: a name for each source.
        targets: how many of the sources, from the first, are wanted; the rest is noise.
    """

    references: Tensor
    sample_rate: int
    labels: Sequence[str]
    targets: int

    @property
    def audio(self) -> Tensor:
        return self.references.sum(0)
