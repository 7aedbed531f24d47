import pytest
import scipy.stats
import torch
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio

import sepnet
from sepnet import SepnetError, metrics
from sepnet.data.scenes.synthetic import voice
from sepnet.metrics import assign, score, si_sdr, summarise
from sepnet.metrics.perceptual import raw_from_mos_lqo


@pytest.fixture(scope="module")
def speech():
    return voice(2.0, 140)


def test_si_sdr_matches_torchmetrics():
    reference = torch.randn(3, 1000)
    estimate = 0.3 * reference + 0.1 * torch.randn(3, 1000) + 1
    expected = scale_invariant_signal_distortion_ratio(estimate, reference, zero_mean=True)
    torch.testing.assert_close(metrics.si_sdr(estimate, reference), expected)


def test_known_answers_for_a_scaled_copy():
    noise = torch.randn(16384)
    assert metrics.snr(0.9 * noise, noise) == pytest.approx(20, abs=1e-3)
    assert metrics.segmental_snr(0.9 * noise, noise, 16000) == pytest.approx(20, abs=1e-3)
    assert metrics.log_spectral_distortion(0.5 * noise, noise, 16000) == pytest.approx(6.02, abs=0.05)


def test_energy_loss_and_noise_residue_of_two_tones():
    time = torch.arange(16000) / 16000
    wanted, unwanted = (torch.sin(2 * torch.pi * hz * time) * torch.hann_window(16000) for hz in (500, 3000))
    mixture = wanted + unwanted
    assert metrics.energy_loss(0.5 * wanted, wanted, mixture, 16000) == pytest.approx(25, abs=0.1)
    assert metrics.noise_residue(mixture, wanted, mixture, 16000) == pytest.approx(50, abs=0.1)
    assert metrics.noise_residue(wanted, wanted, mixture, 16000) == pytest.approx(0, abs=0.1)


def test_perceptual_scores_of_a_perfect_estimate(speech):
    assert metrics.pesq_raw(speech, speech, 16000) == pytest.approx(4.5, abs=0.01)
    assert metrics.pesq_wideband(speech, speech, 16000) == pytest.approx(4.644, abs=0.01)
    assert metrics.pesq_mos_lqo(speech, speech, 16000) == pytest.approx(4.549, abs=0.01)
    assert metrics.stoi(speech, speech, 16000) == pytest.approx(1)
    assert raw_from_mos_lqo(2.999) == pytest.approx(4.6607 / 1.4945)


def test_pesq_survives_many_utterances():
    bursts = voice(0.3, 140).repeat(2) * (torch.arange(9600) < 4800)
    assert metrics.pesq_raw(bursts.repeat(80), bursts.repeat(80), 16000) == pytest.approx(4.5, abs=0.01)


def test_missing_scores_carry_their_reason(speech):
    short = speech[None, :1600]
    scores = metrics.score(short + 0.01 * torch.randn(1600), short, short + 0.1 * torch.randn(1600), 16000)
    assert set(scores.reasons) == {"stoi", "pesq_raw", "pesq_mos_lqo"} and "0.25 s" in scores.reasons["pesq_raw"]
    assert scores.values["stoi"] is None and scores.values["si_sdri"] == pytest.approx(20, abs=1)
    assert set(metrics.score(short, 0 * short, short, 16000).reasons.values()) == {"the reference is silent"}


def test_summary_matches_scipy_and_counts_the_missing():
    summary = metrics.summarise([1.0, 3.0, 4.0, None, 9.0], groups=[0, 0, 1, 2, 3])
    assert summary["ci95"] == pytest.approx(scipy.stats.t.interval(0.95, 2, 5, scipy.stats.sem([2, 4, 9])))
    assert (summary["count"], summary["missing"]) == (4, 1)


def test_assignment_undoes_a_permutation():
    references = torch.randn(3, 1, 500)
    assert metrics.assign(references[[2, 0, 1]], references) == [1, 2, 0]


@pytest.mark.parametrize("frontend", ["stft", "gammatone"])
@pytest.mark.parametrize("mask", ["binary", "ratio"])
def test_oracles_separate(two_voices, frontend, mask):
    oracle = sepnet.create("oracle", frontend=frontend, mask=mask)
    sources = sepnet.separate(oracle, two_voices.audio, 16000, references=two_voices.references)
    assert metrics.si_sdr(sources, two_voices.references).min() > 7


def test_scores_take_one_channel_arrays_and_a_silent_channel():
    reference, error = (torch.sin(2 * torch.pi * hz * torch.arange(8000) / 8000) for hz in (300, 700))
    signals = reference + 0.1 * error, reference, reference + error
    stereo = [torch.stack([signal, 3e-5 * torch.randn(8000)]) for signal in signals]
    for given in signals, [signal.numpy() for signal in signals], stereo:
        values = score(*given, 8000, ["si_sdr", "si_sdri", "snr"]).values
        assert list(values.values()) == pytest.approx([20, 20, 20], abs=1e-3)
    assert assign(torch.stack([error, signals[0]]), torch.stack([reference, error])) == [1, 0]
    assert si_sdr(0 * reference, reference) == -120 and score(*signals[:2], reference, 8000, "si_sdri").reasons
    for given in (signals[0][:-1], *signals[1:]), [signal.T for signal in stereo], (stereo[0], *signals[1:]):
        with pytest.raises(SepnetError, match=r"differ in length|must be time|\(channel, time\)"):
            score(*given, 8000)
    with pytest.raises(SepnetError, match="last axis must be time"):
        si_sdr(stereo[0].T, stereo[1].T)
    assert score(signals[0] / 2, (16384 * reference).short(), None, 8000, "snr").values["snr"] == pytest.approx(
        20, abs=0.01
    )
    assert summarise(torch.tensor([1, torch.nan, 3]))["mean"] == 2
