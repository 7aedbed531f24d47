import pytest
import torch

import sepnet
from sepnet.data.mixing import set_levels
from sepnet.data.synthetic import siren, tone_bursts, voice
from sepnet.frontend import CochleotopicMap, Gammatone
from sepnet.metrics import si_sdr
from sepnet.models.oscillator.continuity import line_height
from sepnet.models.oscillator.synchrony import multiplicative_synapses


def separated(parts, **settings):
    with torch.no_grad():
        return sepnet.create("oscillator", **settings)(parts.sum(0)[None, None])


def test_the_maps_find_a_carrier_and_its_modulation():
    time = torch.arange(2000) / 8000
    bands = Gammatone(8000, 1, 2040, 2040).analytic(
        (1 + torch.sin(2 * torch.pi * 120 * time)) * torch.sin(2 * torch.pi * 2040 * time)
    )
    for analysis, hz in (CochleotopicMap(), 2040), (CochleotopicMap(envelopes_from=1), 120):
        assert analysis.frequencies[analysis(bands)[4, 0].argmax()] == hz
    assert CochleotopicMap(window=0.004, hop=0.004)(bands).shape == (63, 1, 50)


def test_the_product_of_fifty_small_weights_does_not_underflow():
    activity = torch.full((1, 2, 50), 0.2)
    activity[0, 1, 25:] = 0
    logs = torch.cumsum((0.2 / torch.arange(1.0, 51)).log(), 0)
    assert multiplicative_synapses(activity, True, False)[0].tolist() == pytest.approx([1, float(logs[24] / logs[49])])


def test_a_siren_is_removed_by_synchrony():
    parts = set_levels(torch.stack([voice(1.6, 120, sample_rate=8000), siren(1.6, 8000)]), -5)
    whole, cut = separated(parts), separated(parts, first_coupling=0.0, second_coupling=0.0)
    gains = [si_sdr(result.sources[0, 0, 0], parts[0]) + 5 for result in (whole, cut)]
    assert gains[0] > 6 and gains[1] < gains[0] - 4 and not whole.attributes["from_cam"].any()


def test_a_tone_that_swells_is_a_line_up_to_its_end_and_a_short_one_is_not():
    time, bank = torch.arange(16000) / 8000, sepnet.create("oscillator").frontend
    swelling = siren(2.0, 8000, 1300, 0) * torch.exp(2 * time) * (time < 1.6)
    sound = swelling + tone_bursts([2500], [0.8], 0.12, 2.0, 8000) + 0.02 * torch.randn(16000)
    heights = line_height(bank.magnitude(sound), bank.frequencies, 0.016)
    long, short = (heights[(bank.frequencies - hz).abs().argmin()] for hz in (1300, 2500))
    assert long[:99].min() > 1.4 and short.max() < 1.1


def test_two_held_vowels_part_through_the_cam():
    time = torch.arange(3200) / 8000
    vowels = [
        sum(torch.sin(2 * torch.pi * n * hz * time + n) / n**0.7 for n in range(1, 3400 // hz)) for hz in (124, 203)
    ]
    result = separated(torch.stack(vowels))
    assert result.attributes["from_cam"].all() and si_sdr(result.sources[0, :, 0], torch.stack(vowels)).min() > 4


def test_three_streams_and_level_normalisation():
    parts = torch.randn(1, 2400) * torch.linspace(0.2, 1, 2400)
    assert separated(parts, streams=3).masks.shape[1] == 3
    background = separated(parts, normalise=True, image="csm").sources[0, 1, 0]
    assert 0.8 < background[1600:2200].std() / background[200:800].std() < 1.25
