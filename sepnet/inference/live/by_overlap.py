"""Any separator, live: it runs on each whole window, whose sources are matched to those of the window before."""

import torch
from torch import Tensor

from sepnet.inference.live.ticks import samples_in
from sepnet.inference.permutation_alignment import PermutationAligner
from sepnet.inference.stitching import in_outputs
from sepnet.models import Separation, Separator


class ByOverlap:
    least_context, usual_context = 0.25, 1.0  # seconds

    def __init__(self, model: Separator, outputs: int) -> None:
        self.model, self.outputs = model, outputs
        self.aligner = PermutationAligner(model, model.sample_rate, keep_order=False, most=outputs)
        self.previous: Tensor | None = None
        self.previous_start = 0

    def __call__(self, mixture: Tensor, tick: int, first_sample: int) -> Separation:
        """The sources by output, from `first_sample` of a window, (1, channel, time), that begins at that `tick`."""
        result, start = self.model(mixture), samples_in(tick, self.model.sample_rate)
        shared = None if self.previous is None else self.previous[..., start - self.previous_start :]
        outputs = self.aligner.outputs(result, shared)
        self.previous, self.previous_start = in_outputs(result.sources[0], outputs, self.outputs), start

        flags = mixture.new_full((1, self.outputs), torch.nan)  # NaN keeps an output silent
        flags[0, outputs] = result.attributes.get("background", mixture.new_zeros(1, len(outputs)))[0].to(flags)
        return Separation(
            result.masks, attributes={"background": flags}, sources=self.previous[None, ..., first_sample:].clone()
        )
