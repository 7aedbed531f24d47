"""Scores of separated sound."""

from sepnet.metrics.boundaries import boundary_scores
from sepnet.metrics.cortical import cortical_snr
from sepnet.metrics.perceptual import pesq_mos_lqo, pesq_raw, pesq_wideband, stoi
from sepnet.metrics.scoring import METRICS, assign, score
from sepnet.metrics.separation import (
    energy_loss,
    log_spectral_distortion,
    noise_residue,
    sdr,
    segmental_snr,
    si_sdr,
    snr,
)
from sepnet.metrics.summary import summarise

__all__ = [
    "METRICS",
    "assign",
    "boundary_scores",
    "cortical_snr",
    "energy_loss",
    "log_spectral_distortion",
    "noise_residue",
    "pesq_mos_lqo",
    "pesq_raw",
    "pesq_wideband",
    "score",
    "sdr",
    "segmental_snr",
    "si_sdr",
    "snr",
    "stoi",
    "summarise",
]
