import itertools

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM

import sepnet
from sepnet.data.scenes.mixing import set_levels
from sepnet.kernels import use_backend
from sepnet.kernels.max_emission import pair_costs
from sepnet.metrics import si_sdr
from sepnet.models import FactorialHMM
from sepnet.models.fhmm import Chain
from sepnet.models.fhmm.search import overshoot, within_bound
from testbed.bench import Bench, changed, gain, trained
from testbed.peers import Exhaustive


def randomise(chain, spread=1.0):
    chain.start(spread * torch.rand_like(chain.means), torch.full_like(chain.variance, 0.05))
    chain.powers.uniform_()
    chain.prior.copy_(torch.randn(chain.states).softmax(0))
    chain.pairs = torch.randperm(chain.states**2)[: 2 * chain.states].sort().values
    chain.counts = 9 * torch.rand(len(chain.pairs))
    return chain


def small_model(states, spread=1.0, **settings):
    model = FactorialHMM(1000, states, window=0.008, hop=0.004, temperature=1.0, search="exact", **settings)
    for chain in model.chains:
        randomise(chain, spread)
    return model


def dense(chain):
    return chain.log_transitions(torch.arange(chain.states), torch.arange(chain.states))


def log_joint(model, observed, x, z):
    proposed = torch.maximum(model.first.means[x], model.second.means[z])
    total = torch.distributions.Normal(proposed, model.variance.sqrt()).log_prob(observed).sum()
    for chain, path in zip(model.chains, (x, z), strict=True):
        total += chain.prior[path[0]].log() + dense(chain)[path[:-1], path[1:]].sum()
    return float(total)


def test_exact_search_finds_the_best_of_all_paths():
    model, observed = small_model([3, 2], mask="binary"), torch.rand(2, 4, 5)
    decoding = model.decode(observed, torch.ones(2, 2))
    paths = [[list(p) for p in itertools.product(range(n), repeat=4)] for n in (3, 2)]
    for item, seen in enumerate(observed):
        best = max(itertools.product(*paths), key=lambda pair, seen=seen: log_joint(model, seen, *pair))
        assert decoding.path[item].tolist() == list(best)
        assert 4 * decoding.score[item] == pytest.approx(log_joint(model, seen, *best), abs=1e-3)


def test_soft_masks_use_the_posterior_over_all_paths():
    model, observed = small_model(2), torch.rand(1, 3, 5)
    pairs = list(itertools.product([list(p) for p in itertools.product(range(2), repeat=3)], repeat=2))
    weights = torch.tensor([log_joint(model, observed[0], *pair) for pair in pairs]).softmax(0)
    expected = sum(weight * model.first.powers[x] for weight, (x, _) in zip(weights, pairs, strict=True))
    torch.testing.assert_close(model.decode(observed, torch.ones(1, 2)).powers[0, 0], expected, atol=1e-4, rtol=0)


def test_the_exhaustive_peer_of_the_benchmark_is_exact():
    model, observed, gains = small_model(9), torch.rand(1, 6, 5), torch.tensor([[0.7, 1.2]])
    peer = changed(model, Exhaustive)
    torch.testing.assert_close(peer.decode(observed, gains).powers, model.decode(observed, gains).powers)


def test_transitions_are_the_same_looked_up_few_or_all_at_once():
    chain, before, after = randomise(Chain(12, 3, 3, 2.0, True)), torch.arange(12), torch.arange(12)
    singly = torch.cat([chain.log_transitions(state[None], after) for state in before])
    assert torch.equal(singly, dense(chain)) and singly.exp().sum(1).tolist() == pytest.approx([1] * 12, abs=1e-5)


def test_the_bound_prunes_and_loses_nothing():
    model, observed = small_model(40, spread=9.0, mask="binary"), 5 * torch.rand(1, 12, 5)
    scale = model.variance.rsqrt()
    rows, _ = within_bound(observed * scale, *model._proposals(torch.ones(1, 2)), slack=torch.tensor(120.0))
    assert rows.shape[-1] < 40
    exact = model.decode(observed, torch.ones(1, 2))
    model.search, model.candidates = "shortlist", 40
    assert torch.equal(exact.path, model.decode(observed, torch.ones(1, 2)).path)


@pytest.mark.parametrize("backend", ["auto", "plain"])
def test_pair_costs_and_their_bound(backend):
    observed, first, second = torch.rand(2, 3, 19), torch.rand(2, 37, 19), torch.rand(2, 7, 19)
    rows, columns = torch.arange(37).expand(2, 3, -1), torch.arange(7).expand(2, 3, -1)
    with use_backend(backend):
        costs = pair_costs(observed, first, second, rows, columns)
        assert (overshoot(observed, first) <= costs.amin(-1) + 1e-5).all()
    proposed = torch.maximum(first[:, None, :, None], second[:, None, None])
    torch.testing.assert_close(costs, (proposed - observed[:, :, None, None]).square().sum(-1))


def test_em_pass_matches_hmmlearn():
    chain = randomise(Chain(5, 3, 3, smoothing=1e-3, spherical=False))
    chain.pairs, chain.counts = torch.arange(25), 1 + torch.rand(25)
    recordings = [torch.rand(40, 3), torch.rand(25, 3)]
    peer = GaussianHMM(5, "tied", n_iter=1, init_params="", covars_prior=0, covars_weight=-4)
    peer.startprob_ = (chain.prior.double() / chain.prior.double().sum()).numpy()
    peer.transmat_, peer.means_ = dense(chain).double().softmax(1).numpy(), chain.means.double().numpy()
    peer.covars_ = chain.variance.diag().double().numpy()
    frames = torch.cat(recordings).double().numpy()

    statistics = chain.expect(recordings, recordings, candidates=5)
    assert float(statistics.log_likelihood) == pytest.approx(peer.score(frames, [40, 25]), abs=1e-2)
    chain.maximise(statistics, transitions=True)
    peer.fit(frames, [40, 25])
    np.testing.assert_allclose(chain.means, peer.means_, atol=1e-4)
    np.testing.assert_allclose(dense(chain).exp(), peer.transmat_, atol=2e-3)
    np.testing.assert_allclose(chain.variance, peer.covars_[0].diagonal(), rtol=0.15)


def test_transitions_decide_where_the_spectra_cannot():
    model = small_model([3, 1], mask="binary")
    model.second.means.zero_()
    model.first.means.copy_(torch.tensor([0.0, 1.0, 1.0])[:, None])  # states 1 and 2 sound alike
    model.first.prior.copy_(torch.tensor([0.3, 0.6, 0.1]))
    model.first.pairs, model.first.counts = torch.tensor([2]), torch.tensor([100.0])  # 0 leads to 2
    observed = model.first.means[None, :2]
    assert model.decode(observed, torch.ones(1, 2)).path[0, 0].tolist() == [0, 2]
    model.transitions = False
    assert model.decode(observed, torch.ones(1, 2)).path[0, 0].tolist() == [0, 1]


@pytest.mark.parametrize("snr", [0, 9, -9])
def test_separates_in_order_and_finds_the_gain(fhmm_checkpoint, two_voices, snr):
    references = set_levels(two_voices.references, snr)
    result = sepnet.load(fhmm_checkpoint)(references.sum(0)[None])
    assert (si_sdr(result.sources[0], references) - si_sdr(references.sum(0), references)).mean() > 7
    assert float(result.attributes["gain_db"].diff()) == pytest.approx(-snr, abs=5)


def test_level_does_not_matter(fhmm_checkpoint, two_voices):
    model, mixture = sepnet.load(fhmm_checkpoint), two_voices.audio[None]
    torch.testing.assert_close(model(mixture / 31.6).masks, model(mixture).masks, atol=0.01, rtol=0)


def test_the_score_prefers_the_sources_it_was_trained_on(fhmm_checkpoint, two_voices):
    hum = torch.sin(torch.arange(32000.0) * 1.3)[None]
    scores = sepnet.load(fhmm_checkpoint)(torch.stack([two_voices.audio, hum])).score
    assert scores[0] > scores[1]


def test_real_speech(real_data, tmp_path):
    bench = Bench(real_data, tmp_path)
    mixtures = bench.scenes.known_pair("bdl", "slt", count=4)
    assert gain(trained(bench, states=256, mixture_passes=2, hmm_passes=1), mixtures)["mean"] > 10.5


def test_the_papers_model_separates_only_with_a_chain_for_each_voice(cli, corpus, two_voices, tmp_path):
    cli("train", "--data", corpus, "-o", tmp_path, "model=fhmm_paper", "model.states=48", "data.sources=[low,high]")
    model, mixture = sepnet.load(tmp_path / "model.ckpt"), two_voices.audio[None]
    own = si_sdr(model(mixture).sources[0], two_voices.references).mean()
    model.second.load_state_dict(model.first.state_dict())
    assert own > 3 > 0.5 > si_sdr(model(mixture).sources[0], two_voices.references).mean()
