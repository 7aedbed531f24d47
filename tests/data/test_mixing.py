import pytest
import torch

from sepnet.data.audio import write_audio
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.scenes.mixing import plan_mixtures


def level_difference(mixture):
    power = mixture.references.square().mean((1, 2))
    return float(10 * torch.log10(power[0] / power[1]))


def test_the_seed_fixes_the_list(corpus):
    pools = [read_corpus(corpus, "train")] * 2
    assert plan_mixtures(pools, 9, seed=0) == plan_mixtures(pools, 9, seed=0) != plan_mixtures(pools, 9, seed=1)
    assert all(len(set(recipe.labels)) == 2 for recipe in plan_mixtures(pools, 9))


def test_talkers_and_looped_noise_have_the_chosen_snr(corpus, tmp_path):
    write_audio(tmp_path / "hiss.wav", torch.randn(2, 999), 8000)
    pool = read_corpus(corpus, "test")
    for recipes in (
        plan_mixtures([pool] * 2, 1, [-5, 12]),
        plan_mixtures([pool], 1, [-5, 12], [tmp_path / "hiss.wav"]),
    ):
        assert [level_difference(recipe.render()) for recipe in recipes] == pytest.approx([-5, 12], abs=1e-3)


def test_splits_do_not_meet_and_sources_fix_the_order(corpus):
    train, test = read_corpus(corpus, "train", ["low", "high"]), read_corpus(corpus, "test")
    assert list(train) == ["low", "high"] and list(test) == ["high", "low"]
    assert (len(train["low"]), len(test["low"])) == (20, 3) and not set(train["low"]) & set(test["low"])
