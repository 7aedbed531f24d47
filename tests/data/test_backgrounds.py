"""The synthetic backgrounds have the traits that they are named for."""

import random

import torch

from sepnet.data.scenes import random_sounds

RATE = 16000


def spectra(kind):
    sounds = torch.stack([kind(random.Random(seed), 2 * RATE, RATE) for seed in range(200)])
    power = torch.fft.rfft(sounds).abs().square()
    return power / power.sum(1, keepdim=True)  # in bins of 0.5 Hz


def test_hum_is_often_a_pure_tone_at_either_mains_frequency():
    power = spectra(random_sounds.hum)
    assert (power[:, 100] > 0.99).any() and (power[:, 120] > 0.99).any()
    assert (power.amax(1) < 0.6).any()  # and sometimes a buzz


def test_drift_lies_under_the_range_of_hearing():
    power = spectra(random_sounds.drift)
    assert power[:, :40].sum(1).min() > 0.9 and power[:, 0].max() < 1e-6
