"""The forms that only a CPU takes, against the general ones."""

import pytest
import torch

from sepnet.frontend import CochleotopicMap, Gammatone, PulseConverter
from sepnet.frontend.dense import DenseGammatone
from sepnet.kernels import use_backend
from sepnet.metrics import snr
from sepnet.neurons import OscillatorGrid


@pytest.mark.parametrize("settings", [(8000, 256, 100, 3600, "bark", 0.5, 0.016), (48000, 43, 300, 16000, "log", 0.6)])
def test_a_dense_bank_is_the_gammatone_bank(settings):
    dense, general, sound = DenseGammatone(*settings), Gammatone(*settings), torch.randn(1, 2, 7001)
    assert snr(*(torch.view_as_real(bank.analytic(sound)).flatten(-2) for bank in (dense, general))).min() > 45
    assert snr(torch.cat(list(dense.aligned_groups(sound)), -2), general.analytic(sound).real).min() > 45
    assert snr(dense.magnitude(sound), general.magnitude(sound)).median() > 35
    masks = torch.rand(1, 3, settings[1], general.frame_count(7001)).softmax(1)
    sources = dense.refilter(sound, masks)
    assert snr(sources, general.refilter(sound, masks)).min() > 45 and snr(sources.sum(1), sound).min() > 65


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
