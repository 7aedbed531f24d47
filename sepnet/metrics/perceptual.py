"""Scores that model a listener. Each takes (time,), and raises `SepnetError` where it has no value."""

import math
import statistics
import warnings

import pesq
from torch import Tensor

from sepnet.data.audio import resample
from sepnet.metrics.signals import one_channel, takes_signals
from sepnet.validation.errors import SepnetError, require

# The P.862 code overruns its arrays past 50 utterances, and each takes at least 0.2 s and a gap.
_LONGEST_PIECE = 12.0  # seconds


@takes_signals
def pesq_mos_lqo(estimate: Tensor, reference: Tensor, sample_rate: int) -> float:
    """Narrow-band PESQ on the P.862.1 scale, about 1 to 4.55. Long sound is scored in pieces."""
    return _pesq(estimate, reference, sample_rate, "nb")


@takes_signals
def pesq_wideband(estimate: Tensor, reference: Tensor, sample_rate: int) -> float:
    """PESQ by P.862.2, about 1 to 4.64, as speech enhancement reports it."""
    require(sample_rate >= 16000, "wide-band PESQ needs a rate of 16 kHz or more")
    return _pesq(estimate, reference, sample_rate, "wb")


def _pesq(estimate: Tensor, reference: Tensor, sample_rate: int, band: str) -> float:
    rate = 8000 if sample_rate == 8000 else 16000
    estimate, reference = one_channel("estimate", estimate), one_channel("reference", reference)
    estimate, reference = (resample(signal, sample_rate, rate) for signal in (estimate, reference))
    require(len(reference) >= rate // 4, "PESQ needs at least 0.25 s")
    count = math.ceil(len(reference) / (_LONGEST_PIECE * rate))
    scores = []
    for estimated, wanted in zip(estimate.tensor_split(count), reference.tensor_split(count), strict=True):
        if not wanted.any():
            continue
        require(estimated.any(), "the estimate is silent")
        try:
            scores.append(pesq.pesq(rate, wanted.numpy(), estimated.numpy(), band))
        except pesq.NoUtterancesError:
            continue
    require(scores, "PESQ finds no speech in the reference")
    return statistics.fmean(scores)


def raw_from_mos_lqo(mos_lqo: float) -> float:
    """Undo the mapping of P.862.1."""
    return (4.6607 - math.log(4 / (mos_lqo - 0.999) - 1)) / 1.4945


def pesq_raw(estimate: Tensor, reference: Tensor, sample_rate: int) -> float:
    """Narrow-band PESQ on the original P.862 scale, -0.5 to 4.5."""
    return raw_from_mos_lqo(pesq_mos_lqo(estimate, reference, sample_rate))


@takes_signals
def stoi(estimate: Tensor, reference: Tensor, sample_rate: int) -> float:
    """Short-time objective intelligibility (Taal et al.), up to 1."""
    import pystoi  # slow to import

    estimate, reference = one_channel("estimate", estimate), one_channel("reference", reference)
    require(reference.any() and estimate.any(), "STOI has no value for silence")
    require(len(reference) > 0.4 * sample_rate, "STOI needs 0.4 s of speech")
    with warnings.catch_warnings():
        # pystoi warns and returns 1e-5, which would pass for a score.
        warnings.filterwarnings("error", message="Not enough STFT frames")
        try:
            return float(pystoi.stoi(reference.numpy(), estimate.numpy(), sample_rate))
        except RuntimeWarning as warning:
            raise SepnetError("STOI needs 0.4 s of speech") from warning
