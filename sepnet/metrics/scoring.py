"""All the scores of one estimate, with a reason for each that is missing."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from sepnet.errors import require, require_choice
from sepnet.metrics import perceptual, separation


@dataclass
class _Trial:
    """One channel of an estimate, its reference and their mixture."""

    estimate: Tensor
    reference: Tensor
    mixture: Tensor
    rate: int

    @cached_property
    def mos_lqo(self) -> float:
        return perceptual.pesq_mos_lqo(self.estimate, self.reference, self.rate)


_METRICS: dict[str, Callable[[_Trial], Tensor | float]] = {
    "si_sdr": lambda t: separation.si_sdr(t.estimate, t.reference),
    "si_sdri": lambda t: separation.si_sdr(t.estimate, t.reference) - separation.si_sdr(t.mixture, t.reference),
    "sdr": lambda t: separation.sdr(t.estimate, t.reference),
    "stoi": lambda t: perceptual.stoi(t.estimate, t.reference, t.rate),
    "pesq_raw": lambda t: perceptual.raw_from_mos_lqo(t.mos_lqo),
    "pesq_mos_lqo": lambda t: t.mos_lqo,
    "snr": lambda t: separation.snr(t.estimate, t.reference),
    "segmental_snr": lambda t: separation.segmental_snr(t.estimate, t.reference, t.rate),
    "log_spectral_distortion": lambda t: separation.log_spectral_distortion(t.estimate, t.reference, t.rate),
    "energy_loss": lambda t: separation.energy_loss(t.estimate, t.reference, t.mixture, t.rate),
    "noise_residue": lambda t: separation.noise_residue(t.estimate, t.reference, t.mixture, t.rate),
}
_DEFINED_FOR_SILENCE = {"snr", "segmental_snr", "log_spectral_distortion", "energy_loss"}
METRICS = tuple(_METRICS)


@dataclass
class Scores:
    """`values` has every metric asked for; where one is None, `reasons` says why."""

    values: dict[str, float | None] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)


def score(
    estimate: Tensor, reference: Tensor, mixture: Tensor, sample_rate: int, metrics: Sequence[str] = METRICS
) -> Scores:
    """Score one source. The signals are (channel, time), and scores are means over the channels."""
    channels = zip(*(signal.detach().cpu().double() for signal in (estimate, reference, mixture)), strict=True)
    trials = [_Trial(estimated, wanted, mixed, sample_rate) for estimated, wanted, mixed in channels]
    scores = Scores()
    for name in metrics:
        require_choice("metrics", name, METRICS)
        try:
            require(reference.any(), "the reference is silent")
            require(estimate.any() or name in _DEFINED_FOR_SILENCE, "the estimate is silent")
            value = statistics.fmean(float(_METRICS[name](trial)) for trial in trials)
            require(math.isfinite(value), "the score is not finite")
            scores.values[name] = value
        except Exception as error:  # the peers fail in many ways, and no score is worth the run
            scores.values[name], scores.reasons[name] = None, str(error) or type(error).__name__
    return scores


def assign(estimates: Tensor, references: Tensor) -> list[int]:
    """For each reference, the estimate that gives the best total SI-SDR. Both are (source, channel, time).

    Estimates are used once each; if there are too few, the references left over share their best.
    """
    table = torch.stack([separation.si_sdr(estimates, reference).mean(-1) for reference in references])
    table = table.masked_fill(~estimates.flatten(1).any(1), -1e3).nan_to_num(-1e3).detach().cpu()
    choice = table.argmax(1).tolist()
    for reference, estimate in zip(*linear_sum_assignment(table.numpy(), maximize=True), strict=True):
        choice[reference] = int(estimate)
    return choice
