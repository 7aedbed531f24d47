"""The learned models, live: the fit parts the window's voices, and voiceprints say whose they are."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from sepnet.frontend.level import downmix
from sepnet.inference.diarization.extraction import divide_voices, voices_of
from sepnet.inference.diarization.masks import talker_masks
from sepnet.inference.live.tracker import RECENT, Tracker
from sepnet.models import Separation
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.division import Division
from sepnet.models.coherence.incremental import IncrementalChannels, IncrementalVoiceprint
from sepnet.models.coherence.network import BANDS
from sepnet.models.coherence.voiceprint import STEP
from sepnet.runtime.compiling import uncompiled

_EDGE = 2  # frames on either side that share a frame's samples


class ByTalker:
    least_context, usual_context = 2.5, 4.0  # seconds; speech must stay in the window until it is summarised

    def __init__(self, model: LearnedCoherence, outputs: int) -> None:
        self.model, self.outputs, self.tracker = uncompiled(model), outputs, Tracker(model, outputs)
        self.channels = IncrementalChannels(uncompiled(model.channels))
        self.voiceprint = IncrementalVoiceprint(self.channels.channels.voiceprint)
        self.given = _Given(model.memory, outputs)

    def __call__(self, mixture: Tensor, tick: int, first_sample: int, due: range) -> tuple[Separation, list[int]]:
        """As `ByOverlap`. A tick is a frame, and the frames that are named here count from the window's start."""
        model, hop, mixture = self.model, self.model.frontend.hop_length, mixture.to(self.model.memory)
        cells = self.channels(downmix(mixture), tick)
        division = divide_voices(model, cells)

        needed_frame = max(0, first_sample // hop - _EDGE)
        tracked_step = _step_at(min(needed_frame, cells.power.shape[1] - RECENT * STEP), tick)
        tracked_frame = tracked_step * STEP - tick
        voiceprint = partial(self.voiceprint, units=division.units[division.in_use], start=tracked_step)
        voices, shares = voices_of(
            model.channels, cells, division, item=0, level=1.0, first=tracked_frame, voiceprint=voiceprint
        )
        given = self.given.shares(cells, division, tick, tracked_frame)
        if tracked := self.tracker(voices, tracked_step, given):
            members, allocation = tracked
            masks = talker_masks(model, shares, members, allocation)
            silent, background = allocation.silent, allocation.background
        else:
            (masks, silent), background = self._of_sounds(cells, division, tracked_frame), None
        self.given.add(masks[0, due.start - tracked_frame : due.stop - tracked_frame])

        masked_frame = tracked_frame if model.spatial_filter else needed_frame  # a filter learns from all that it gets
        masks_of_bins = model.channels.to_bins(masks[:, masked_frame - tracked_frame :])
        sources = model.resynthesise(mixture[..., masked_frame * hop :], masks_of_bins)
        in_use = [output for output in range(self.outputs) if output not in silent]
        attributes = {"background": masks.new_tensor([[output == background for output in range(self.outputs)]])}
        sources = sources[..., first_sample - masked_frame * hop :]
        return Separation(masks, attributes=attributes, sources=sources), in_use

    def _of_sounds(self, cells: Cells, division: Division, first_frame: int) -> tuple[Tensor, list[int]]:
        """Until somebody speaks, the sounds are parted as in a clip. They leave the first outputs silent."""
        fit = self.model.grouping.arrange(cells, division, Focus())
        count = min(int(fit.traits.in_use.sum()), self.outputs - (self.tracker.wanted is not None))
        masks = fit.weights[:, first_frame:, :count].softmax(2)
        return nn.functional.pad(masks, (0, 0, self.outputs - count, 0)), list(range(self.outputs - count))


def _step_at(frame: int, tick: int) -> int:
    """The voiceprint's step that holds that frame of a window, or else the first that lies within the window."""
    return max((tick + frame) // STEP, math.ceil(tick / STEP))


class _Given:
    """The masks that have been given out, as far back as the tracking reaches."""

    def __init__(self, like: Tensor, outputs: int) -> None:
        self.masks, self.start = like.new_zeros(0, outputs, BANDS), 0  # (frame, output, band), from that tick on

    def add(self, masks: Tensor) -> None:
        self.masks = torch.cat([self.masks, masks])

    def shares(self, cells: Cells, division: Division, tick: int, first_frame: int) -> np.ndarray:
        """How much of each unit's speech each output has had, from that frame on: (unit, step, output)."""
        self.masks, self.start = self.masks[tick + first_frame - self.start :], tick + first_frame
        steps = slice(first_frame, None, STEP)
        speech = division.shares[0, steps][:, division.in_use[0]] * division.speech[0, steps, None]
        power = nn.functional.normalize(speech.square() * cells.power[0, steps, None], p=1, dim=2)
        masks = self.masks[::STEP]
        masks = nn.functional.pad(masks, (0, 0, 0, 0, 0, len(power) - len(masks)))  # the newest are still to go
        return (power @ masks.mT).transpose(0, 1).cpu().numpy()
