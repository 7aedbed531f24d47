import numpy as np
import pytest
import scipy.signal
import torch

from sepnet import SepnetError
from sepnet.frontend import STFT, Gammatone
from sepnet.frontend.convolution import convolve
from sepnet.frontend.level import downmix
from sepnet.metrics import snr


def band_noise(low, high, rate, samples):
    spectrum = torch.fft.rfft(torch.randn(samples))
    hz = torch.fft.rfftfreq(samples, 1 / rate)
    return torch.fft.irfft(spectrum * ((hz > low) & (hz < high))) * torch.hann_window(samples)


@pytest.mark.parametrize("samples", [1, 100, 5000])
def test_convolution_matches_numpy(samples):
    signal, filters = torch.randn(samples), torch.randn(3, 70)
    expected = np.stack([np.convolve(signal, taps)[:samples] for taps in filters])
    np.testing.assert_allclose(convolve(signal, filters, samples), expected, atol=1e-4)


def test_gammatone_matches_scipy():
    impulse = Gammatone(16000, 1, 1000, 1000)(torch.eye(400)[0])[0].numpy()
    expected, _ = scipy.signal.gammatone(1000, "fir", numtaps=400, fs=16000)
    np.testing.assert_allclose(impulse, expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("spacing", ["erb", "bark", "log"])
@pytest.mark.parametrize("rate", [8000, 48000])
def test_gammatone_round_trip(spacing, rate):
    bank, sound = Gammatone(rate, 96, 50, spacing=spacing), band_noise(50, 0.475 * rate, rate, rate // 2)
    assert snr(bank.synthesise(bank.analyse(sound), len(sound)), sound) > 40


def test_gammatone_has_unit_gain_at_50_hz_and_48_khz():
    tone = torch.sin(2 * torch.pi * 50 * torch.arange(48000) / 48000)
    assert Gammatone(48000, 8, 50)(tone)[0, 24000:].abs().max() == pytest.approx(1, abs=0.02)


def test_only_a_learnable_bank_has_parameters():
    assert not list(Gammatone().parameters())
    bank = Gammatone(channels=8, learnable=True)
    bank.magnitude(torch.randn(2000)).sum().backward()
    assert bank.log_centres.grad.abs().min() > 0 and bank.log_bandwidths.grad.abs().min() > 0


@pytest.mark.parametrize("bank", [STFT(), STFT(fft_size=1024, taper="hamming"), Gammatone(low=200, high=4000)])
@pytest.mark.parametrize("samples", [1, 255, 4001])
def test_complementary_masks_add_up_to_the_mixture(bank, samples):
    mixture = torch.randn(2, 2, samples)
    mask = torch.rand_like(bank.magnitude(mixture[:, 0]))
    assert mask.shape[-1] == bank.frame_count(samples)
    sources = bank.refilter(mixture, torch.stack([mask, 1 - mask], 1))
    torch.testing.assert_close(sources.sum(1), mixture, atol=1e-4, rtol=0)


@pytest.mark.parametrize("bank", [STFT(), Gammatone()])
def test_a_mask_keeps_its_own_band(bank):
    low, high = band_noise(200, 600, 16000, 8000), band_noise(2000, 4000, 16000, 8000)
    mask = (bank.frequencies < 1200).float()[:, None].expand(-1, bank.frame_count(8000))
    assert snr(bank.refilter((low + high)[None, None], mask[None, None]).flatten(), low) > 40


def test_opposed_channels_do_not_cancel():
    sound = torch.randn(1, 1, 1000)
    torch.testing.assert_close(downmix(torch.cat([sound, -sound], 1)), downmix(sound))


@pytest.mark.parametrize("settings", [{"high": 9000}, {"spacing": "mel"}, {"channels": 0}])
def test_bad_settings_are_named(settings):
    with pytest.raises(SepnetError, match=next(iter(settings))):
        Gammatone(**settings)
