"""The measure of Krishnan, Elhilali and Shamma. It rewards throwing sound away: report it beside SI-SDR."""

import torch
from torch import Tensor

from sepnet.frontend import AuditorySpectrogram, RateFilters, ScaleFilters
from sepnet.metrics.signals import takes_signals
from sepnet.validation.errors import require


def cortical_correlations(signals: Tensor, originals: Tensor, sample_rate: int) -> Tensor:
    """|S_i * O_j| between unit-length cortical representations: (signal, time), (original, time) -> (i, j)."""
    spectrogram = AuditorySpectrogram(sample_rate, octave_shift=-1, hop=0.0125, time_constant=0.016)
    moduli = ScaleFilters()(spectrogram(torch.cat([signals, originals]).float().cpu())).abs().flatten(1, 2)
    rates = RateFilters(frame_rate=sample_rate / spectrogram.hop_length, complete=False)
    # By Parseval, the sum over rates is one weight for each modulation frequency.
    size = 2 * moduli.shape[-1]
    spectra = (torch.fft.rfft(moduli, size) * rates.responses(size).norm(dim=0)).flatten(1)
    spectra = torch.nn.functional.normalize(spectra, dim=1)
    return (spectra[: len(signals)] @ spectra[len(signals) :].mH).abs()


@takes_signals
def cortical_snr(estimates: Tensor, references: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """Equations 1 and 2, in dB: the better of two estimates, and the mixture. Both inputs are (2, time)."""
    require(estimates.ndim == references.ndim == len(references) == 2, "both must be (2, time)")
    correlations = cortical_correlations(torch.cat([estimates, references.sum(0, True)]), references, sample_rate)
    ratios = 20 * torch.log10(correlations[:, 0] / correlations[:, 1]).nan_to_num(0)
    return ratios[:-1].max(), ratios[-1]
