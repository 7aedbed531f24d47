"""A pitch-gram that resolves two voices."""

import torch
from torch import Tensor, nn

from sepnet.frontend.pitch import PitchGram
from sepnet.kernels.blocks import items_at_once
from sepnet.kernels.lattice import marginals
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision

_CONFIDENCE = 15.0  # nats for each factor of e in a frame's unexplained share
_VOICING_COST = 1.0  # nats a frame
_GLIDE = 0.04  # octaves a frame
_SWITCH = 0.03  # chance a frame that a voice starts or stops
_REGISTER_WIDTH = 0.3  # octaves
_REGISTER_GAP = 0.75  # least octaves between the voices' registers
_REGISTER_WEIGHT = 0.25  # of the register in each frame; at a voice's start it counts in full
_RANGE_WEIGHT = 0.1  # more, for a range that the user gives
_TYPICAL = (120.0, 210.0)  # Hz
_TYPICAL_REACH = 0.5  # octaves within which a register leans to the typical one


class VoiceTracker(nn.Module):
    """Splits a pitch-gram between two voices that glide, start and stop, by a factorial HMM over pitch pairs."""

    def __init__(self, pitchgram: PitchGram) -> None:
        super().__init__()
        self.pitchgram = pitchgram

    @full_precision
    @eager
    def forward(self, matches: Tensor, loudness: Tensor, first_range: Tensor | None = None) -> Tensor:
        """The probability of each pitch for each voice, the lower first: (batch, 2, pitch, frame).

        Args:
            matches: the pitch-gram, (batch, pitch, frame).
            loudness: (batch, frame); weighs the frames when the voices' registers are estimated.
            first_range: (batch, pitch), how usual each pitch is for the first voice, from 0 to 1.
        """
        frames = items_at_once(2 * len(matches) * (matches.shape[1] + 1) ** 2, matches, len(matches))
        evidence = [self._evidence(block) for block in matches.split(frames, -1)]
        priors = self._registers([block.detach() for block in evidence], loudness, first_range)
        each_frame = _REGISTER_WEIGHT * priors
        if first_range is not None:
            each_frame = torch.stack(
                [each_frame[:, 0] + _RANGE_WEIGHT * (first_range + 1e-2).log(), each_frame[:, 1]], 1
            )
        steps = self._transitions(priors)
        first, second = nn.functional.pad(each_frame, (0, 1))[:, :, None].unbind(1)
        usual = first[..., None] + second[..., None, :]
        posterior = marginals((block + usual for block in evidence), steps[:, 0], steps[:, 1])
        return posterior[..., :-1].mT

    def _evidence(self, matches: Tensor) -> Tensor:
        """Log likelihoods (batch, frame, pitch + 1, pitch + 1); the last state is silence."""
        pairs = nn.functional.pad(self.pitchgram.pair_fits(matches), (0, 1, 0, 1))
        pairs[..., :-1, -1] = pairs[..., -1, :-1] = matches.mT.square()
        voiced = nn.functional.pad(torch.ones_like(self.pitchgram.pitches), (0, 1))
        return -_CONFIDENCE * torch.log1p(-pairs.clamp(max=0.97)) - _VOICING_COST * (voiced[:, None] + voiced)

    def _registers(self, evidence: list[Tensor], loudness: Tensor, first_range: Tensor | None) -> Tensor:
        """Each voice's log prior over pitch, (batch, 2, pitch), around the median of what it is heard to do."""
        octaves = self.pitchgram.pitches.log2()
        likelihoods = [(block - block.amax((-2, -1), keepdim=True)).clamp_(min=-30).exp_() for block in evidence]

        def heard(priors: Tensor) -> Tensor:
            own = nn.functional.pad(priors.softmax(-1), (0, 1), value=1.0)[:, None]  # (batch, 1, voice, state)
            # The likelihoods are symmetric, so one product sums each voice's over the other's states.
            given_other = torch.cat([own.flip(2) @ block for block in likelihoods], 1)
            joint = given_other * own  # (batch, frame, voice, state)
            return (loudness[..., None, None] * joint / joint.sum(-1, keepdim=True)).sum(1)[..., :-1]

        def quantile(histogram: Tensor, share: float) -> Tensor:
            below = histogram.cumsum(-1) < share * histogram.sum(-1, keepdim=True)
            return octaves[below.sum(-1).clamp(max=len(octaves) - 1)]

        def around(centres: Tensor) -> Tensor:
            priors = -2.5 * torch.log1p(((octaves - centres[..., None]) / (2 * _REGISTER_WIDTH)).square())
            if first_range is None:
                return priors
            return torch.stack([(first_range + 1e-2).log(), priors[:, 1] + torch.log1p(-0.8 * first_range)], 1)

        anyone = heard(evidence[0].new_zeros(len(loudness), 2, len(octaves))).sum(1)
        if first_range is not None:
            anyone = anyone * (1.01 - first_range)
            return around(quantile(heard(around(quantile(anyone, 0.5)[:, None].expand(-1, 2))), 0.5))
        centres = torch.stack([quantile(anyone, 0.25), quantile(anyone, 0.75)], 1)
        for _ in range(3):
            centres = quantile(heard(around(centres)), 0.5)
        # A few seconds are little evidence: lean to the usual man and woman, and keep the two apart.
        lean = centres.new_tensor(_TYPICAL).log2() - centres
        centres = centres + 0.5 * lean * (lean.abs() < _TYPICAL_REACH)
        return around(centres + (_REGISTER_GAP - centres.diff().abs()).relu() * centres.new_tensor([-0.5, 0.5]))

    def _transitions(self, priors: Tensor) -> Tensor:
        """(batch, 2, from, to) probabilities."""
        octaves = self.pitchgram.pitches.log2()
        glide = (-(octaves[:, None] - octaves).abs() / _GLIDE).clamp(min=-20).softmax(1)
        sounding = nn.functional.pad((1 - _SWITCH) * glide, (0, 1), value=_SWITCH)
        silent = nn.functional.pad(_SWITCH * priors.softmax(-1), (0, 1), value=1 - _SWITCH)
        return torch.cat([sounding.expand(*priors.shape[:2], -1, -1), silent[:, :, None]], 2)
