"""Any separator, live: it runs on each whole window, whose sources are matched to those of the window before."""

from torch import Tensor

from sepnet.inference.live.ticks import samples_in
from sepnet.inference.permutation_alignment import PermutationAligner
from sepnet.inference.single_call import streams_in_use
from sepnet.inference.stitching import in_outputs
from sepnet.models import Separation, Separator


class ByOverlap:
    least_context, usual_context = 0.25, 1.0  # seconds

    def __init__(self, model: Separator, outputs: int) -> None:
        self.model, self.outputs = model, outputs
        self.aligner = PermutationAligner(model, model.sample_rate, keep_order=False, most=outputs)
        self.previous: Tensor | None = None
        self.previous_start = 0

    def __call__(self, mixture: Tensor, tick: int, first_sample: int, due: range) -> tuple[Separation, list[int]]:
        """The sources by output, and the outputs that are in use.

        They run from `first_sample` of a window, (1, channel, time), that begins at that `tick`. Only the
        window's ticks that are `due` will be given out.
        """
        result, start = self.model(mixture), samples_in(tick, self.model.sample_rate)
        shared = None if self.previous is None else self.previous[..., start - self.previous_start :]
        outputs = self.aligner.outputs(result, shared)
        self.previous, self.previous_start = in_outputs(result.sources[0], outputs, self.outputs), start

        in_use = sorted(outputs[stream] for stream in streams_in_use(result))
        return Separation(result.masks, sources=self.previous[None, ..., first_sample:].clone()), in_use
