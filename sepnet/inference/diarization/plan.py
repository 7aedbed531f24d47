"""Hear a whole recording, decide who speaks when, and give each chunk's masks by talker."""

import logging
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np
import torch
from torch import Tensor

from sepnet.frontend.pitch import median_pitch
from sepnet.inference.diarization.allocation import Allocation, WantedVoice, allocate
from sepnet.inference.diarization.extraction import find_voices
from sepnet.inference.diarization.masks import talker_masks
from sepnet.inference.diarization.talkers import Talkers, find_talkers
from sepnet.inference.diarization.turns import Turn, find_spans, speaking
from sepnet.inference.diarization.voices import Shares, Voices, doubtful_talkers
from sepnet.inference.disk_list import DiskList
from sepnet.inference.single_call import Centred, Chunk, for_model
from sepnet.models import Grouping
from sepnet.models.base import require_finite
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.clip_grouping import FAINTEST_BACKGROUND
from sepnet.models.coherence.stream_order import rank

_LOG = logging.getLogger("sepnet")


class Plan:
    """A recording's talkers, their outputs, and the shares of each chunk's cells."""

    def __init__(
        self,
        model: LearnedCoherence,
        voices: Sequence[Voices],
        shares: Sequence[Shares],
        talkers: Talkers,
        duration: float,
    ) -> None:
        self.model, self.shares, self.members, self.duration = model, shares, talkers.members, duration
        self.speaking: list[np.ndarray] = []
        self.pitches = energies = np.zeros(())  # the sums of those of `Voices`; the pitches are by talker
        for chunk, members in zip(voices, talkers.members, strict=True):
            self.speaking.append(speaking(chunk, members))
            self.pitches = self.pitches + np.tensordot(members, chunk.pitches, ((0, 1), (0, 1)))
            energies = energies + chunk.energies
        self.has_background = bool(energies[0] > FAINTEST_BACKGROUND * energies[1])
        self.allocation = self._allocate(talkers, doubtful_talkers(voices, talkers.members))
        self.attributes = self._attributes()

    def turns(self, chunk: float, overlap: float) -> list[Turn]:
        """For chunks of so many seconds that overlap by so many."""
        starts = [number * (chunk - overlap) for number in range(len(self.speaking))]
        return [
            Turn(start, end, self.allocation.name(talker), int(self.allocation.outputs[talker]))
            for start, end, talker in find_spans(self.speaking, starts, overlap, self.duration)
        ]

    def grouping(self, chunk: int) -> Grouping:
        """The masks of the chunk with that number, one for each output, on the model's device."""
        masks = talker_masks(self.model, self.shares[chunk], self.members[chunk], self.allocation)
        return Grouping(self.model.channels.to_bins(masks), attributes=self.attributes)

    def _attributes(self) -> dict[str, Tensor]:
        """As the model gives them for a clip: each is (1, output), and NaN for a silent output."""
        allocation, numbers = self.allocation, np.arange(self.allocation.count)
        has_talker = np.isin(numbers, allocation.outputs)
        is_silent = np.isin(numbers, allocation.silent)
        pitches = self._median_pitch((numbers[:, None] == allocation.outputs) @ self.pitches)
        attributes = {
            "pitch_hz": np.where(has_talker, pitches, np.nan),
            "speech": np.where(is_silent, np.nan, has_talker),
            "background": np.where(is_silent, np.nan, ~has_talker),
        }
        return {name: torch.from_numpy(values[None]).to(self.model.memory) for name, values in attributes.items()}

    def _median_pitch(self, salience: np.ndarray) -> np.ndarray:
        return median_pitch(torch.from_numpy(salience), self.model.channels.pitchgram.pitches.cpu().double()).numpy()

    def _allocate(self, talkers: Talkers, are_doubtful: np.ndarray) -> Allocation:
        heights = rank(torch.from_numpy(~are_doubtful), torch.from_numpy(self._median_pitch(self.pitches))).numpy()
        streams = None if self.model.grouping.counts else self.model.streams
        return allocate(talkers.groups, heights, streams, self.has_background, WantedVoice.of(self.model))


def make_plan(
    model: LearnedCoherence,
    batches: Iterable[list[Chunk]],
    sample_rate: int,
    spare: IO[bytes],
    name: object = "the sound",
) -> Plan | None:
    """None if nobody speaks. What the chunks leave waits in `spare`, an empty file, so that memory stays flat."""
    voices, shares, duration = DiskList(spare, Voices), DiskList(spare, Shares), 0.0
    for batch in batches:
        inputs = [Centred.of(model.checked(chunk.audio[None])[0]) for chunk in batch]
        mixtures = torch.stack([for_model(model, centred.audio, sample_rate) for centred in inputs]).to(model.memory)
        require_finite(mixtures)
        for heard, own in find_voices(model, mixtures, [centred.scale for centred in inputs]):
            voices.put(heard)
            shares.put(own)
        duration = (batch[-1].start + batch[-1].audio.shape[1]) / sample_rate
    talkers = find_talkers(voices, model.channels.voiceprint.same_voice)
    plan = Plan(model, voices, shares, talkers, duration) if talkers else None
    if model.memory.any() and not (plan and plan.allocation.has_voice):
        first = "holds the most alike" if plan and 0 not in plan.allocation.silent else "is silent"
        _LOG.warning("sepnet: the wanted voice was not found in %s; the first output %s", name, first)
    return plan
