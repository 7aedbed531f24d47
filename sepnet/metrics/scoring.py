"""All the scores of one estimate, with a reason for each that is missing."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from sepnet.frontend.level import is_silent
from sepnet.metrics import perceptual, separation
from sepnet.metrics.signals import is_faint, takes_signals
from sepnet.validation import limits
from sepnet.validation.errors import require, require_choice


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
_NEED_THE_MIXTURE = {"si_sdri", "energy_loss", "noise_residue"}
_UNMIXED = 60.0  # dB of SI-SDR
NO_MIXTURE = "no mixture was given"
METRICS = tuple(_METRICS)  # those that are taken by default
_METRICS["pesq_wideband"] = lambda t: perceptual.pesq_wideband(t.estimate, t.reference, t.rate)
KNOWN_METRICS = tuple(_METRICS)


@dataclass
class Scores:
    """`values` has every metric asked for; where one is None, `reasons` says why."""

    values: dict[str, float | None] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def missing(cls, metrics: Sequence[str], reason: str) -> "Scores":
        return cls(dict.fromkeys(metrics), dict.fromkeys(metrics, reason))


@takes_signals
def score(
    estimate: Tensor, reference: Tensor, mixture: Tensor | None, sample_rate: int, metrics: Sequence[str] = METRICS
) -> Scores:
    """Score one source. The signals are (channel, time) or (time,); the mixture may be None.

    Scores are means over the channels in which the reference sounds.
    """
    given = estimate, reference, reference if mixture is None else mixture
    signals = [torch.atleast_2d(signal.detach().cpu().double()) for signal in given]
    channels, samples = signals[1].shape[-2:]
    require(
        all(signal.shape == (channels, samples) for signal in signals) and channels <= max(samples, limits.CHANNELS),
        f"the signals must all be (channel, time) or (time,), not {', '.join(str(tuple(s.shape)) for s in given)}",
    )
    sounding = [signal[~is_faint(signals[1])] for signal in signals]
    trials = [_Trial(own, wanted, mixed, sample_rate) for own, wanted, mixed in zip(*sounding, strict=True)]
    scores = Scores()
    for name in [metrics] if isinstance(metrics, str) else metrics:
        require_choice("metrics", name, KNOWN_METRICS)
        try:
            require(mixture is not None or name not in _NEED_THE_MIXTURE, NO_MIXTURE)
            scores.values[name] = _mean_over_channels(name, trials)
        except Exception as error:  # the peers fail in many ways, and no score is worth the run
            scores.values[name], scores.reasons[name] = None, str(error) or type(error).__name__
    return scores


def _mean_over_channels(name: str, trials: list[_Trial]) -> float:
    require(trials, "the reference is silent")
    is_mute = [bool(is_silent(trial.estimate)) for trial in trials]
    where = "" if all(is_mute) else " in a channel where the reference sounds"
    require(not any(is_mute) or name in _DEFINED_FOR_SILENCE, f"the estimate is silent{where}")
    if name == "si_sdri":  # in a channel that holds this source alone there is nothing to gain
        trials = [trial for trial in trials if not separation.si_sdr(trial.mixture, trial.reference) > _UNMIXED]
        require(trials, "the mixture holds nothing but the reference")
    value = statistics.fmean(float(_METRICS[name](trial)) for trial in trials)
    require(math.isfinite(value), "the score is not finite")
    return value


@takes_signals
def assign(estimates: Tensor, references: Tensor) -> list[int]:
    """For each reference, the estimate that gives the best total SI-SDR.

    Both are (source, channel, time) or (source, time). Estimates are used once each; if there are too few, the
    references left over share their best.
    """
    estimates, references = (signals[:, None] if signals.ndim == 2 else signals for signals in (estimates, references))
    require(
        estimates.ndim == references.ndim == 3
        and 1 in (estimates.shape[1], references.shape[1], estimates.shape[1] / references.shape[1]),
        f"both must be (source, channel, time), not {tuple(estimates.shape)} and {tuple(references.shape)}",
    )
    sounding = ~is_faint(references)[:, None]  # (reference, 1, channel)
    scores = torch.stack([separation.si_sdr(estimates, reference) for reference in references])
    table = (scores * sounding).sum(-1) / sounding.sum(-1).clamp(min=1)
    table = table.nan_to_num(-1e3).detach().cpu()
    choice = table.argmax(1).tolist()
    for reference, estimate in zip(*linear_sum_assignment(table.numpy(), maximize=True), strict=True):
        choice[reference] = int(estimate)
    return choice
