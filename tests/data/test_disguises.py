"""A disguised noise takes one trait of the speech, and keeps the rest of its own."""

import pytest
import torch
from scipy.signal import lfilter, welch

from sepnet.data.scenes.disguises import with_rhythm_of, with_spectrum_of

RATE = 16000


def hiss(seed):
    return torch.randn(4 * RATE, generator=torch.Generator().manual_seed(seed))


def decibels(sound):
    spectrum = 10 * torch.from_numpy(welch(sound.numpy(), nperseg=64, detrend=False)[1]).log10()
    return (spectrum - spectrum.mean())[1:-1]


def test_a_noise_takes_the_spectrum_and_not_the_sound():
    vowel = torch.from_numpy(lfilter([1], [1, -1.4, 0.7], hiss(0))).float()  # a formant near 1.5 kHz
    bright = hiss(1) - 0.6 * hiss(1).roll(1)
    shaped = torch.fft.irfft(with_spectrum_of(torch.fft.rfft(vowel), torch.fft.rfft(bright)))
    assert (decibels(bright) - decibels(vowel)).abs().max() > 10
    assert (decibels(shaped) - decibels(vowel)).abs().max() < 1.5
    assert abs(torch.cosine_similarity(shaped, vowel, 0)) < 0.05


def test_a_noise_takes_the_rhythm():
    levels = torch.tensor([1, 0.1, 0.5, 0.25]).repeat(4)
    speech = (levels[:, None] * hiss(0).view(16, -1)).flatten()
    paced = torch.fft.irfft(with_rhythm_of(speech, torch.fft.rfft(hiss(1)), RATE))
    found = paced.view(16, -1)[:, 1000:3000].std(1)
    assert (found / found[0]).tolist() == pytest.approx(levels.tolist(), rel=0.1)


def test_silent_speech_leaves_a_noise_that_can_be_levelled():
    silence, noise = torch.zeros(4 * RATE), torch.fft.rfft(hiss(0))
    for disguised in with_spectrum_of(torch.fft.rfft(silence), noise), with_rhythm_of(silence, noise, RATE):
        assert 0 < disguised.abs().max() < torch.inf
