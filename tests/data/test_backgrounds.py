"""The synthetic backgrounds have the traits that they are named for."""

import random

import pytest
import torch

from sepnet.data.scenes import random_sounds
from sepnet.data.scenes.disguises import switched
from sepnet.data.scenes.effects import overdriven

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


def test_resonances_cover_wind_and_whines():
    power = spectra(random_sounds.resonance)
    assert (power[:, :300].sum(1) > 0.9).float().mean() > 0.25  # under 150 Hz
    peaks = power.unfold(1, 200, 100).sum(-1)[:, 80:]  # in 100 Hz, above 4 kHz
    assert (peaks.amax(1) > 0.9).any()


def test_a_switched_noise_is_whole_at_one_end_and_gone_at_the_other():
    for seed in range(20):
        sound = torch.fft.irfft(switched(torch.fft.rfft(torch.ones(RATE)), RATE, random.Random(seed)))
        assert sorted(sound[[0, -1]].tolist()) == pytest.approx([0, 1], abs=0.05)


def test_an_overdriven_sound_keeps_its_power_and_loses_its_peaks():
    sound = torch.randn(RATE)
    for seed in range(5):
        clipped = overdriven(sound, random.Random(seed))
        torch.testing.assert_close(clipped.norm(), sound.norm(), rtol=1e-4, atol=0)
        assert clipped.abs().max() < 3 < sound.abs().max()
