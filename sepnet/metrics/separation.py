"""Scores that compare waveforms and spectra. Each takes (..., time) and returns (...)."""

import itertools

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT
from sepnet.metrics.signals import takes_signals

_FRAME = 0.032  # seconds
_MOST_DECIBELS = 120.0


def _decibels(signal: Tensor, error: Tensor) -> Tensor:
    # A floor relative to the signal keeps a perfect estimate finite without favouring any level.
    power, tiny = signal.square().sum(-1), torch.finfo(signal.dtype).tiny
    return 10 * (
        torch.log10(power + tiny) - torch.log10(error.square().sum(-1) + 10 ** (-_MOST_DECIBELS / 10) * power + tiny)
    )


@takes_signals
def snr(estimate: Tensor, reference: Tensor) -> Tensor:
    """The reference's energy over that of the difference, in dB."""
    return _decibels(reference, estimate - reference)


@takes_signals
def si_sdr(estimate: Tensor, reference: Tensor) -> Tensor:
    """Scale-invariant SDR of the zero-mean signals, in dB (Le Roux et al.). Differentiable.

    It lies within 120 dB of zero, and is -120 where either signal is silent.
    """
    estimate, reference = estimate - estimate.mean(-1, True), reference - reference.mean(-1, True)
    energy = reference.square().sum(-1, True).clamp(min=torch.finfo(reference.dtype).tiny)
    target = (estimate * reference).sum(-1, True) / energy * reference
    decibels = _decibels(target, estimate - target).clamp(min=-_MOST_DECIBELS)
    return decibels.where((target != 0).any(-1), -_MOST_DECIBELS)


def best_order_si_sdr(estimates: Tensor, references: Tensor) -> Tensor:
    """Each reference's SI-SDR under the best order of the estimates: (batch, source, time) -> (batch, source)."""
    table = si_sdr(estimates[:, None], references[:, :, None])
    return table.take_along_dim(best_permutation(table)[..., None], dim=2)[..., 0]


def best_permutation(scores: Tensor) -> Tensor:
    """Each reference's estimate under the order with the best sum, from scores (batch, reference, estimate)."""
    references = list(range(scores.shape[1]))
    orders = torch.tensor(list(itertools.permutations(references)), device=scores.device)
    return orders[scores[:, references, orders].sum(-1).argmax(1)]


@takes_signals
def sdr(estimate: Tensor, reference: Tensor) -> Tensor:
    """BSS Eval's SDR, which forgives a filter of 512 taps, in dB."""
    from torchmetrics.functional.audio import signal_distortion_ratio  # slow to import

    return signal_distortion_ratio(*torch.broadcast_tensors(estimate, reference))


@takes_signals
def segmental_snr(estimate: Tensor, reference: Tensor, sample_rate: int) -> Tensor:
    """The mean SNR of 32 ms frames, each held between -10 and 35 dB."""
    size = round(_FRAME * sample_rate)
    padding = (0, -reference.shape[-1] % size)
    frames = [nn.functional.pad(signal, padding).unflatten(-1, (-1, size)) for signal in (estimate, reference)]
    return _decibels(frames[1], frames[0] - frames[1]).clamp(-10, 35).mean(-1)


@takes_signals
def log_spectral_distortion(estimate: Tensor, reference: Tensor, sample_rate: int) -> Tensor:
    """RMS difference of the spectra in dB, averaged over frames; floored 50 dB under the reference's peak."""
    estimated, wanted = _magnitudes(sample_rate, estimate, reference)
    floor = wanted.amax((-2, -1), keepdim=True) * 10 ** (-50 / 20)
    difference = 20 * torch.log10(estimated.maximum(floor) / wanted.maximum(floor))
    return difference.square().mean(-2).sqrt().mean(-1)


@takes_signals
def energy_loss(estimate: Tensor, reference: Tensor, mixture: Tensor, sample_rate: int) -> Tensor:
    """PEL: the percentage of what the ideal binary mask keeps that the estimate lacks."""
    kept, ideal = _kept_and_ideal(estimate, reference, mixture, sample_rate)
    return _percentage((ideal - kept).relu(), ideal)


@takes_signals
def noise_residue(estimate: Tensor, reference: Tensor, mixture: Tensor, sample_rate: int) -> Tensor:
    """PNR: the percentage of the estimate that the ideal binary mask removes."""
    kept, ideal = _kept_and_ideal(estimate, reference, mixture, sample_rate)
    return _percentage((kept - ideal).relu(), kept)


def _magnitudes(sample_rate: int, *signals: Tensor) -> list[Tensor]:
    stft = STFT(sample_rate, _FRAME, _FRAME / 2).to(signals[0].device)
    return [stft.magnitude(signal) for signal in signals]


def _kept_and_ideal(estimate: Tensor, reference: Tensor, mixture: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    estimated, wanted, unwanted, mixed = _magnitudes(rate, estimate, reference, mixture - reference, mixture)
    return estimated.minimum(mixed), mixed * (wanted > unwanted)


def _percentage(part: Tensor, whole: Tensor) -> Tensor:
    return 100 * part.square().sum((-2, -1)) / whole.square().sum((-2, -1))
