import pytest
import torch

import sepnet
from sepnet.data.scenes.mixing import set_levels
from sepnet.data.scenes.synthetic import siren, tone_bursts, voice
from sepnet.frontend import CochleotopicMap, Gammatone
from sepnet.metrics import si_sdr
from sepnet.models.oscillator.continuity import line_height
from sepnet.models.oscillator.synchrony import multiplicative_synapses, phase_groups
from sepnet.neurons import Firing
from testbed.bench import Bench, gain
from testbed.paper_oscillator import SETTINGS
from testbed.scenes import syllables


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


def under_a_siren():
    return set_levels(torch.stack([voice(1.6, 120, sample_rate=8000), siren(1.6, 8000)]), -5)


def test_a_siren_is_removed_by_the_continuity_cue():
    parts, model = under_a_siren(), sepnet.create("oscillator")
    whole = model(parts.sum(0)[None, None])
    model.drive.cue = lambda heard: (heard.levels / heard.levels.max()).sqrt()
    by_level = model(parts.sum(0)[None, None])
    gains = [si_sdr(result.sources[0, 0, 0], parts[0]) + 5 for result in (whole, by_level)]
    assert gains[0] > 6 and gains[1] < gains[0] - 4 and not whole.attributes["from_cam"].any()


def test_the_papers_network_removes_a_siren_only_with_a_sparse_map():
    parts = under_a_siren()
    sparse, other_seed, dense = (
        sepnet.create("oscillator_paper", image="csm", **change)(parts.sum(0)[None, None])
        for change in ({}, {"seed": 1}, {"map_range": 60.0})
    )
    gains = [si_sdr(result.sources[0, :, 0], parts[0]).max() + 5 for result in (sparse, dense)]
    assert gains[0] > 4 and gains[1] < 1
    assert (sparse.masks == other_seed.masks).float().mean() > 0.99


def test_the_papers_network_leaves_a_faint_stretch_whole():
    sound = voice(1.0, 120, sample_rate=8000) * torch.tensor([1, 0.01]).repeat_interleave(4000)
    assert sepnet.create("oscillator_paper", image="csm")(sound[None, None]).masks[0, 1, :, 60:].all()


def test_a_group_that_is_caught_firing_stays_one():
    firing = Firing(torch.ones(1, 6), torch.tensor([[199.0, 200, 41, 42, 120, 121]]))
    next_spikes = torch.tensor([[359.0, 360, 201, 202, 280, 281]])
    labels = phase_groups(firing, 2, next_spikes)[0].tolist()
    assert len(set(labels[:4])) == 1 and labels[4] == labels[5] != labels[0]


def test_real_syllables_part_only_when_the_rows_couple(real_data, tmp_path):
    mixtures, settings = syllables(Bench(real_data, tmp_path, tuning=True).scenes), SETTINGS["syllables"]
    coupled, cut = (
        gain(sepnet.create("oscillator_paper", **settings | change), mixtures)["mean"]
        for change in ({}, {"second_coupling": 0.0})
    )
    assert coupled > 0.5 and coupled > cut + 0.5


@pytest.mark.parametrize(("name", "least"), [("tone", 6), ("ring", 2), ("white noise", 10)])
def test_the_papers_network_on_real_speech(real_data, tmp_path, name, least):
    mixtures = Bench(real_data, tmp_path, tuning=True).scenes.with_intrusion(name, 3)
    sparse, dense = (
        gain(sepnet.create("oscillator_paper", **SETTINGS[name] | change), mixtures[:count])["mean"]
        for change, count in (({}, 3), ({"map_range": 45.0}, 1))
    )
    assert sparse > least and dense < 2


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
