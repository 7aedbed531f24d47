import os

import pytest
import torch

from sepnet.data.scenes.synthetic import voice
from sepnet.frontend import STFT, AuditorySpectrogram, PitchGram, RateFilters, ScaleFilters
from sepnet.metrics import snr
from testbed.peers import agreement, naplib_spectrogram

TIME = torch.arange(8000) / 16000


@pytest.mark.parametrize("settings", [{}, {"saturation": 0.5}, {"align": True}])
@pytest.mark.parametrize("hz", [250, 1000, 4000])
def test_a_tone_peaks_in_its_channel(hz, settings):
    auditory = AuditorySpectrogram(**settings)
    profile = auditory(torch.sin(2 * torch.pi * hz * TIME))[:, 30:50].mean(1)
    assert abs(torch.log2(auditory.frequencies[profile.argmax()] / hz)) < 1.5 / 24
    assert (profile > profile.max() / 2).sum() <= 4


@pytest.mark.skipif("NAPLIB_PYTHON" not in os.environ, reason="needs a Python that has naplib")
def test_matches_naplib():
    sound = voice(1.0, 150)
    assert agreement(AuditorySpectrogram()(sound), naplib_spectrogram(sound)[0]) > 0.9


def test_the_rate_filter_is_the_transform_of_its_impulse_response():
    u = 4 * torch.arange(4096) / 500
    impulse = u**2 * torch.exp(-3.5 * u) * torch.sin(2 * torch.pi * u)
    expected = torch.fft.rfft(impulse - impulse.mean())
    response = RateFilters([4], 500, complete=False).responses(4096)[0]
    torch.testing.assert_close(response, expected / expected.abs().max(), atol=0.01, rtol=0)


def test_a_moving_ripple_finds_its_scale_and_rate():
    ripple = torch.cos(2 * torch.pi * (4 * torch.arange(128)[:, None] / 24 + 8 * torch.arange(500) / 125))
    scales = ScaleFilters([1, 2, 4, 8], complete=False)(ripple).abs()[:, 64, 250]
    rates = RateFilters([2, 4, 8, 16], complete=False)(ripple).abs()[:, 64, 250]
    assert scales.argmax() == 2 == rates.argmax()
    assert (float(scales[2]), float(rates[2])) == pytest.approx((1, 1), abs=0.03)


@pytest.mark.parametrize("bank", [ScaleFilters(), RateFilters(), RateFilters(causal=False)])
def test_cortical_filters_invert(bank):
    spectrogram = AuditorySpectrogram()(torch.nn.functional.pad(voice(1.5, 150), (8000, 12000)))
    assert snr(bank.inverse(bank(spectrogram)).flatten(), spectrogram.flatten()) > 20


def test_the_pitchgram_finds_a_missing_fundamental_and_a_pair():
    stft = STFT(16000, 0.064, 0.016)
    pitchgram = PitchGram(stft.frequencies)

    def harmonics(hz, first):
        return sum(torch.sin(2 * torch.pi * n * hz * TIME) for n in range(first, 12))

    assert float(pitchgram.pitches[pitchgram(stft.magnitude(harmonics(200, 2)))[:, 15].argmax()]) == pytest.approx(
        200, rel=0.02
    )
    fits = pitchgram.pair_fits(pitchgram(stft.magnitude(harmonics(130, 1) + harmonics(215, 1))))[15]
    pair = pitchgram.pitches[list(divmod(int(fits.argmax()), len(fits)))]
    assert pair.sort().values.tolist() == pytest.approx([130, 215], rel=0.02)
