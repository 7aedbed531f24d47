import json

import pytest
import torch

import sepnet
from sepnet.data.audio import read_audio, write_audio
from sepnet.data.labels.anchors import Anchor
from sepnet.data.scenes.synthetic import tone_bursts
from sepnet.kernels import use_backend
from sepnet.kernels.lbfgs import minimise
from sepnet.metrics import si_sdr
from sepnet.models.coherence import Coincidence, NonlinearPCA
from sepnet.models.coherence.starts import as_they_come
from testbed import streaming
from testbed.bench import Bench, gain
from testbed.streaming import TONE_SETTINGS


def first_stream_shares(parts, **settings):
    sources = sepnet.separate(sepnet.create("coherence_paper", **settings), parts.sum(0, True), 16000)
    return streaming.shares(sources[:, 0], parts)[:, 0]


def test_factors_give_the_dense_loss_and_gradient():
    responses, columns = torch.randn(2, 3, 11, 1, dtype=torch.complex128), torch.rand(2, 11).double()
    coincidence = Coincidence.of(responses, columns).at(0)
    dense = (responses * responses.conj().mT).real * columns[:, None, None]
    torch.testing.assert_close(coincidence.dense(), dense)
    encoder, decoder = (torch.randn(2, 3, 11).double().requires_grad_() for _ in range(2))
    loss = (dense - decoder.mT[:, None] @ (encoder[:, None] @ dense).relu()).square().sum((1, 2, 3))
    error, *gradients = coincidence.error_and_gradient(encoder, decoder)
    torch.testing.assert_close(error + coincidence.energy(), loss)
    torch.testing.assert_close(tuple(gradients), torch.autograd.grad(loss.sum(), (encoder, decoder)))


def test_lbfgs_solves_a_batch_of_quadratics():
    roots, targets = torch.randn(3, 6, 6).double(), torch.randn(3, 6, 1).double()
    matrices = roots @ roots.mT + torch.eye(6)

    def objective(x):
        slope = (matrices @ x[..., None] - targets)[..., 0]
        return (x * (slope - targets[..., 0])).sum(1) / 2, slope

    found = minimise(objective, torch.zeros(3, 6).double(), torch.ones(3, 1).double(), 40)
    torch.testing.assert_close(found, torch.linalg.solve(matrices, targets)[..., 0], atol=1e-4, rtol=0)


def test_the_autoencoder_finds_groups_that_its_start_barely_hints_at():
    phases = torch.tensor([0, 0, 0, torch.pi, torch.pi, torch.pi])[:, None] + 0.3 * torch.arange(30)
    coincidence = Coincidence.of(torch.polar(torch.ones(6, 30), phases)[None, None])
    start, autoencoder = torch.eye(6)[[0, 3]][None, None], NonlinearPCA(iterations=3)
    weights, state = autoencoder(coincidence, start)
    assert weights[0, -1].argmax(0).tolist() == [0, 0, 0, 1, 1, 1] and weights[0, -1].amax(0).min() > 0.1
    _, halfway = autoencoder(Coincidence(*(part[:, :15] for part in coincidence)), start)
    _, resumed = autoencoder(Coincidence(*(part[:, 15:] for part in coincidence)), start, halfway)
    torch.testing.assert_close(resumed, state, atol=0.02, rtol=0)


@pytest.mark.parametrize(("iterations", "relative", "streams"), [(2, True, 2), (7, False, 3)])
def test_the_kernel_follows_the_plain_form(iterations, relative, streams):
    coincidence = Coincidence.of(torch.randn(2, 3, 21, 4, dtype=torch.complex64), torch.rand(2, 21))
    start, autoencoder = torch.rand(2, 4, streams, 21), NonlinearPCA(iterations, 0.05, 0.1, relative)
    with use_backend("plain"):
        expected = autoencoder(coincidence, start)
    torch.testing.assert_close(autoencoder(coincidence, start), expected, atol=2e-3, rtol=0)
    assert (expected[0] - start).abs().max() > 0.05
    with pytest.raises(sepnet.SepnetError, match="do not fit"):
        autoencoder(coincidence, start, expected[1][:1])


@pytest.mark.parametrize("causal_start", [False, True])
@pytest.mark.parametrize("name", ["alternating", "crossing", "briefly_synchronous", "desynchronised"])
def test_incoherent_tones_part(name, causal_start):
    shares = first_stream_shares(getattr(streaming, name)(), causal_start=causal_start, **TONE_SETTINGS)
    assert shares.max() > 0.85 and shares.min() < 0.15


@pytest.mark.parametrize(("name", "causal_start"), [("gliding", False), ("gliding", True), ("crossing", True)])
def test_only_the_online_fit_follows_tones_that_move(name, causal_start):
    parts, settings = getattr(streaming, name)(), TONE_SETTINGS | {"causal_start": causal_start}
    fitted, start = (first_stream_shares(parts, iterations=n, **settings).diff().abs() for n in (2, 0))
    assert fitted > 0.95 and start < 0.85


def test_the_papers_own_config_loses_the_gliding_tones():
    assert first_stream_shares(streaming.gliding()).diff().abs() < 0.7


def test_the_causal_start_does_not_hear_the_future():
    channels = torch.zeros(1, 6, 40)
    channels[0, 1, 5:], channels[0, 4, 25:] = 1, 30
    whole = as_they_come(channels, 2)
    assert torch.equal(whole[:, :25], as_they_come(channels[..., :25], 2))
    assert whole[0, -1].argmax(1).tolist() == [1, 4] and whole[0, 24, 1].max() < 1e-5


def test_onsets_must_be_about_40_ms_apart():
    near, far = (first_stream_shares(streaming.desynchronised(delay), **TONE_SETTINGS) for delay in (0.02, 0.04))
    assert near.min() > 0.7 and far.min() < 0.15 < 0.85 < far.max()


def test_synchronous_tones_stay_together():
    assert first_stream_shares(streaming.synchronous(), **TONE_SETTINGS).min() > 0.85


def test_complexes_part_with_the_lower_first():
    lower, upper = first_stream_shares(streaming.complexes())
    assert lower > 0.8 and upper < 0.25


def test_three_streams():
    onsets = 0.36 * torch.arange(5)
    parts = torch.stack(
        [tone_bursts([hz] * 5, (onsets + 0.12 * n).tolist(), 0.09, 1.9) for n, hz in enumerate([400, 1000, 2500])]
    )
    sources = sepnet.separate(sepnet.create("coherence_paper", streams=3, **TONE_SETTINGS), parts.sum(0, True), 16000)
    best = streaming.shares(sources[:, 0], parts).max(1)
    assert best.values.min() > 0.8 and sorted(best.indices.tolist()) == [0, 1, 2]


def test_blind_separation_names_each_pitch(two_voices):
    result = sepnet.create("coherence_untrained")(two_voices.audio[None])
    assert si_sdr(result.sources[0], two_voices.references).min() > 6
    assert result.attributes["pitch_hz"][0].tolist() == pytest.approx([115, 220], rel=0.12)


@pytest.mark.parametrize(("name", "leads"), [("coherence_untrained", (12, 12)), ("coherence_paper", (3, 1))])
@pytest.mark.parametrize("target", [0, 1])
def test_the_attended_voice_comes_first(two_voices, name, leads, target):
    """By its lead in dB over the other voice in the first output. With no attention, the upper voice has none."""
    clean, other, mixture = *two_voices.references[[target, 1 - target]], two_voices.audio
    by_pitch = sepnet.separate(sepnet.create(name, pitch_range=[[90, 145], [180, 280]][target]), mixture, 16000)
    anchor = Anchor.envelope(clean, 16000).aligned(32000, 16000)
    by_envelope = sepnet.separate(sepnet.create(name), mixture, 16000, anchor=anchor)
    for (first, second), lead in zip((by_pitch, by_envelope), leads, strict=True):
        assert si_sdr(first, clean) > si_sdr(first, other) + lead and si_sdr(second, other) > si_sdr(second, clean)


def test_an_anchor_file_at_its_own_rate(cli, cli_error, two_voices, tmp_path):
    write_audio(tmp_path / "mix.wav", two_voices.audio, 16000)
    lips = 20 + 100 * two_voices.references[1, 0].view(50, -1).std(1)
    (tmp_path / "lips.csv").write_text("\n".join(map(str, lips.tolist())))
    command = (
        "separate",
        tmp_path / "mix.wav",
        "--anchor",
        tmp_path / "lips.csv",
        "-o",
        tmp_path,
        "model=coherence_untrained",
    )
    cli(*command, "anchor_rate=25")
    assert si_sdr(read_audio(tmp_path / "mix" / "source_1.wav")[0], two_voices.references[1]) > 5
    assert "runs from 0.00 to 1.00 s, but the recording lasts 2.00 s" in cli_error(*command, "anchor_rate=50")
    assert "set anchor_rate" in cli_error(*command)


def test_a_remembered_voice_comes_first(cli, corpus, two_voices, tmp_path):
    write_audio(tmp_path / "mix.wav", two_voices.audio, 16000)
    cli("train", "--data", corpus / "high", "-o", tmp_path, "model=coherence_untrained", "data.sources=[test]")
    cli("separate", tmp_path / "mix.wav", "--checkpoint", tmp_path / "model.ckpt", "-o", tmp_path)
    assert si_sdr(read_audio(tmp_path / "mix" / "source_1.wav")[0], two_voices.references[1]) > 6
    assert json.loads((tmp_path / "mix" / "result.json").read_text())["sources"][0]["label"] == "test"


def test_a_range_outside_the_pitchgram_is_refused():
    with pytest.raises(sepnet.SepnetError, match="within the pitch-gram, 65 to 7"):
        sepnet.create("coherence_untrained", pitch_range=[900, 1200])


@pytest.mark.parametrize("name", ["coherence_untrained", "coherence_paper"])
def test_silence_gives_silence(name):
    result = sepnet.create(name)(torch.zeros(1, 1, 4000), lengths=torch.tensor([4000]))
    assert not result.sources.any() and result.masks.isfinite().all()


def test_real_talkers_and_what_the_fit_adds(real_data, tmp_path):
    mixtures = Bench(real_data, tmp_path).scenes.unknown_pair("MF", count=12)
    fitted, start = (gain(sepnet.create("coherence_untrained", iterations=n), mixtures)["mean"] for n in (2, 0))
    assert fitted > 5.5 and fitted > start + 0.1
