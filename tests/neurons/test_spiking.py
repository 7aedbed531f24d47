import math

import pytest
import torch

from sepnet.frontend import PulseConverter
from sepnet.kernels import use_backend
from sepnet.neurons import CompetitiveNetwork, IntegrateAndFire, JeffressChain, PulsedNeurons

both_forms = pytest.mark.parametrize("backend", ["auto", "plain"])


@both_forms
def test_firing_times_match_the_closed_form(backend):
    with use_backend(backend):
        spikes, _ = IntegrateAndFire(1, leak=20.0, refractory=0.05)(torch.full((1, 1, 600), 30.0))
    times, rise = 0.0005 * (spikes.flatten().nonzero()[:, 0] + 1), math.log(30 / (30 - 20)) / 20
    assert times.tolist() == pytest.approx([rise, 2 * rise + 0.05, 3 * rise + 0.1], abs=0.001)


def test_both_forms_agree_whole_and_in_blocks():
    layer = IntegrateAndFire(12, refractory=0.005, spread=3, reach=4, lateral=0.1)
    current = 300 * torch.rand(2, 12, 400)
    with use_backend("plain"):
        expected, _ = layer(current)
    first, state = layer(current[..., :133])
    assert expected.sum() > 100 and torch.equal(torch.cat([first, layer(current[..., 133:], state)[0]], -1), expected)


def test_lateral_links_gather_a_burst():
    current = torch.linspace(115, 135, 8)[None, :, None].expand(1, 8, 80)
    apart, linked = (IntegrateAndFire(8, reach=4, lateral=w)(current)[0].argmax(-1).float().std() for w in (0.0, 0.15))
    assert linked < apart / 3


def test_the_surrogate_gradient_teaches_a_rate():
    layer = IntegrateAndFire(2, refractory=0.0, reach=2, lateral=0.01, learnable=True)
    current = torch.full((1, 2, 100), 300.0)
    optimiser, wanted = (torch.optim.Adam([layer.log_leak, layer.log_threshold], 0.05), torch.tensor([3.0, 10.0]))
    for _ in range(25):
        optimiser.zero_grad()
        (layer(current)[0].sum(-1) - wanted).square().sum().backward()
        optimiser.step()
    assert (layer(current)[0].sum(-1) - wanted).abs().max() <= 1 and layer.lateral.grad != 0


@both_forms
def test_a_pulsed_neuron_fires_while_its_decaying_sum_is_over_threshold(backend):
    pulses = torch.zeros(1, 2, 40)
    pulses[0, 0, 0] = pulses[0, 1, 5] = 1
    with use_backend(backend):
        spikes, _ = PulsedNeurons(torch.tensor([[0.8, 0.8]]), refractory=2 / 48000)(pulses)
    last = 5 + 16.8 * math.log(0.8 + 0.8 * math.exp(-5 / 16.8))
    assert spikes.flatten().nonzero()[:, 0].tolist() == list(range(5, int(last) + 1, 3))


def test_pulses_lock_to_phase_and_follow_amplitude():
    tone = torch.sin(2 * torch.pi * (torch.arange(9600) + 0.5) / 24)
    pulses = PulseConverter()(torch.tensor([[1], [0.03], [0.005], [0.0]]) * tone)
    assert (pulses.nonzero()[:, 1] % 24 == 0).all() and (pulses.sum(1).diff() < 0).all()


def test_deletion_removes_matches_between_cycles():
    left = torch.arange(960) % 24 == 0  # 2 kHz, so that lags 0.5 ms apart look alike
    left[-96:] = False
    found = {}
    for delete in (True, False):
        chain = JeffressChain(delete=delete)
        found[delete] = (1000 * chain.lags[chain(left, left.roll(24))[0].sum(0) > 0]).tolist()
    assert found[True] == pytest.approx([0.5]) and found[False] == pytest.approx([-0.5, 0, 0.5])


@pytest.mark.parametrize("delete", [True, False])
def test_the_chain_kernel_equals_the_plain_form(delete):
    chain = JeffressChain(max_lag=0.0003, hop=0.001, delete=delete)
    left, right = torch.rand(2, 6, 480) < torch.linspace(0.05, 0.9, 6)[:, None]
    with use_backend("plain"):
        expected, end = chain(left, right)
    first, state = chain(left[:, :144], right[:, :144])
    rest, state = chain(left[:, 144:], right[:, 144:], state)
    assert torch.equal(torch.cat([first, rest], 1), expected)
    assert torch.equal(state.left, end.left) and torch.equal(state.right, end.right)


def test_the_competition_kernel_follows_the_plain_form():
    network, pulses = (CompetitiveNetwork(8, 3, hop=0.002, gate=20, learning_rate=1e-5), 4 * torch.rand(2, 8, 20))
    network.start(torch.rand(9, 8))
    with use_backend("plain"):
        expected, end = network(pulses, learn=True)
    firings, state = network(pulses, learn=True)
    assert expected.sum() > 4 and (firings.sum(-1) - expected.sum(-1)).abs().max() <= 1
    torch.testing.assert_close(state.weights, end.weights, atol=0.01, rtol=0)


def test_competition_learns_one_pattern_a_neuron_and_the_gate_holds():
    patterns = torch.tensor([[16.0, 16, 0, 0, 0, 0], [0, 0, 16, 16, 0, 0]])
    network, sounds = (CompetitiveNetwork(6, 2, gate=30, learning_rate=2e-6), patterns[..., None].expand(-1, -1, 60))
    network.start(patterns + 8)
    network.weights.copy_(network(torch.cat(list(sounds), 1)[None], learn=True)[1].weights[0])
    assert torch.cosine_similarity(network.weights[:, None], patterns, dim=-1).amax(0).min() > 0.98
    firings = network(sounds)[0].sum(-1)
    assert (firings.amax(1) > 0.95 * firings.sum(1)).all() and firings.argmax(1).diff() != 0
    assert not network(sounds / 10)[0].any()
