"""The forms that only a CPU takes, against the general ones."""

import pytest
import torch

from sepnet.frontend import CochleotopicMap, Gammatone, PulseConverter
from sepnet.frontend.dense import DenseGammatone
from sepnet.frontend.filterbank import frame_means
from sepnet.frontend.outline import Outline
from sepnet.kernels import use_backend
from sepnet.metrics import snr
from sepnet.neurons import OscillatorClique, OscillatorGrid


@pytest.mark.parametrize("settings", [(8000, 256, 100, 3600, "bark", 0.5, 0.016), (48000, 43, 300, 16000, "log", 0.6)])
def test_a_dense_bank_is_the_gammatone_bank(settings):
    dense, general, sound = DenseGammatone(*settings), Gammatone(*settings), torch.randn(1, 2, 7001)
    assert snr(*(torch.view_as_real(bank.analytic(sound)).flatten(-2) for bank in (dense, general))).min() > 45
    assert snr(torch.cat(list(dense.aligned_groups(sound)), -2), general.analytic(sound).real).min() > 45
    assert snr(dense.magnitude(sound), general.magnitude(sound)).median() > 35
    masks = torch.rand(1, 3, settings[1], general.frame_count(7001)).softmax(1)
    sources = dense.refilter(sound, masks)
    assert snr(sources, general.refilter(sound, masks)).min() > 45 and snr(sources.sum(1), sound).min() > 65


def test_a_dense_bank_passes_the_same_gradients_to_masks_that_a_batch_shares():
    settings, sound = (8000, 41, 100, 3600, "bark", 0.5, 0.016), torch.randn(2, 2, 7001)
    banks = DenseGammatone(*settings), Gammatone(*settings)
    masks = torch.rand(1, 3, 41, banks[0].frame_count(7001), requires_grad=True)
    gradients = [torch.autograd.grad(bank.refilter(sound, masks).square().sum(), masks)[0] for bank in banks]
    assert snr(*(gradient.flatten() for gradient in gradients)) > 40


@pytest.mark.parametrize("hop, samples", [(0.008, 7001), (0.008, 7168), (0.0081, 7100), (0.008, 20)])
def test_the_outline_gives_the_pulses_and_powers_of_the_bands(hop, samples):
    bank, converter = DenseGammatone(16000, 19, 300, 6000, "log", 0.6, hop), PulseConverter(16000, hop)
    sound, size = torch.randn(1, 2, samples) * torch.linspace(0.1, 1, samples) ** 3, bank.hop_length
    bands = bank.analytic(sound).real
    for outlines in list(bank.outlines(sound)), [Outline.of(bands, size)]:
        powers = torch.cat([outline.frame_powers(size) for outline in outlines], -2)
        torch.testing.assert_close(powers[0], frame_means(bands.square(), size), rtol=1e-3, atol=1e-9)
        slopes = bands.diff(prepend=bands[..., :1])
        torch.testing.assert_close(powers[1], frame_means(slopes.square(), size), rtol=1e-3, atol=1e-9)
        pulses = torch.cat([converter.of_outline(outline) for outline in outlines], -2)
        expected = converter(torch.nn.functional.pad(bands, (size // 2, pulses.shape[-1] - size // 2 - samples)))
        assert (pulses != expected).sum() <= 1e-3 * expected.sum() and expected.any()


def test_pulses_and_reassignment():
    bands = Gammatone(8000, 6, 200, 3000).analytic(torch.randn(2, 3001) * torch.linspace(0, 1, 3001) ** 3)
    converter, analysis = PulseConverter(8000), CochleotopicMap(highest=2000)
    with use_backend("plain"):
        pulses, logs = converter(bands.real), analysis(bands)
    assert torch.equal(converter(bands.real), pulses) and pulses.any()
    assert ((analysis(bands) - logs).abs() < 1e-3).float().mean() > 0.999  # a point on a bin's edge may fall either way


@pytest.mark.parametrize("long_range", [None, (5, 6)])
@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_skipping_the_units_that_cannot_fire_changes_none(long_range, spread):
    layer, inputs = OscillatorGrid(24, 10, long_range=long_range), torch.rand(3, 24, 10) ** 3
    inputs[2] = 0
    state = layer.resting(3, 0.95, spread)
    expected = layer(inputs, 40.0, state)[0]
    torch.testing.assert_close(layer.firing(inputs, 40.0, state), expected, atol=1e-4, rtol=0)
    assert 0 < (expected.activity > 0).float().mean() < 0.5


@pytest.mark.parametrize("selectivity", [2.0, 30.0, 200.0])
def test_a_clique_with_its_weights_in_the_cache_fires_as_the_layer_does(selectivity):
    layer, inputs = OscillatorClique(37, 1.5, selectivity), 0.1 + torch.rand(3, 37)
    torch.testing.assert_close(layer.firing(inputs, 150.0), layer(inputs, 150.0)[0], atol=0.11, rtol=0)
