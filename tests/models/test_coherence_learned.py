import copy
import json
from dataclasses import replace

import pytest
import torch

import sepnet
from sepnet.data.audio import read_audio, write_audio
from sepnet.data.labels.anchors import Anchor
from sepnet.data.scenes.synthetic import siren, voice
from sepnet.metrics import si_sdr, snr
from sepnet.models import Grouping, TemporalCoherence
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.factor_pca import FactorPCA, draw_columns
from sepnet.runners import gather
from sepnet.runners.configs import command_config
from testbed import streaming
from testbed.bench import gain, measure_outputs
from testbed.strangers import Strangers

NEAR_IDEAL = 6.3  # dB; the ideal binary mask gives 9.4 on the two voices, which are almost an octave apart


def separated(audio, **settings):
    return sepnet.separate(sepnet.create("coherence", **settings), audio, 16000)


def clusters(sizes, spread=0.15):
    """Unit factors around orthogonal directions, and those directions."""
    directions = torch.linalg.qr(torch.randn(8, 8)).Q[: len(sizes)]
    factors = directions.repeat_interleave(torch.tensor(sizes), 0)
    factors = factors + spread * torch.randn(factors.shape)
    return torch.nn.functional.normalize(factors[torch.randperm(len(factors))], dim=1)[None], directions


def test_the_fit_finds_groups_of_any_size_better_than_its_start():
    (columns, directions), autoencoder = clusters([700, 250, 74]), FactorPCA()
    start = autoencoder.start(columns, 3)
    before, after = ((units[0] @ directions.T).diagonal() for units in (start, autoencoder(columns, start)))
    assert after.min() > 0.985 and (after > before).all()


def test_the_factors_give_the_auto_encoder_of_the_dense_matrix():
    (columns, directions), autoencoder = clusters([30, 20]), FactorPCA()
    factors, units = columns[0].double(), directions.double()
    matrix, inverse = factors @ factors.T, torch.linalg.pinv(factors)
    decoder = factors @ units.T  # V
    encoder = units @ inverse  # W, the least-squares one for orthonormal units
    residual = matrix - decoder @ (encoder @ matrix).relu()
    expected = (inverse @ residual).square().sum(0).mean()
    assert float(autoencoder.error(columns, directions[None])) == pytest.approx(float(expected), rel=1e-4)


def test_columns_are_drawn_as_often_as_they_weigh():
    assert draw_columns(torch.tensor([[1.0, 0, 5, 2]]), 16)[0].bincount().tolist() == [2, 0, 10, 4]


def test_two_voices_part_with_the_lower_first(two_voices):
    result = sepnet.create("coherence")(two_voices.audio[None])
    assert si_sdr(result.sources[0], two_voices.references).min() > NEAR_IDEAL and not result.sources.requires_grad
    assert result.attributes["pitch_hz"][0].tolist() == pytest.approx([115, 220], rel=0.12)


def test_the_coincidences_decide_and_no_feature_stands_for_a_source(two_voices):
    model, rotation = sepnet.create("coherence"), torch.linalg.qr(torch.randn(8, 8)).Q
    before = model(two_voices.audio[None]).masks
    model.channels.register_forward_hook(lambda _, given, cells: replace(cells, features=rotation @ cells.features))
    assert (model(two_voices.audio[None]).masks - before).abs().mean() < 1e-3


def test_speech_comes_before_noise():
    speech = voice(2.0, 200, 1.2)
    for noise in 0.05 * torch.randn(32000), siren(2.0, centre=1500, depth=0):
        assert si_sdr(separated(speech + noise)[0, 0], speech) > si_sdr(speech + noise, speech) + 6


def test_a_lone_voice_stays_whole_and_sources_are_counted(two_voices):
    alone = two_voices.references[0]
    first, *others = separated(alone, streams=3)
    assert snr(first, alone) > 60 and all(other.norm() < 2e-4 * alone.norm() for other in others)
    assert [len(separated(audio, streams="auto")) for audio in (alone, two_voices.audio)] == [1, 2]


def test_alternating_tones_part_and_synchronous_ones_do_not():
    assert si_sdr(separated(streaming.alternating().sum(0))[:, 0], streaming.alternating()).min() > 12
    together = streaming.synchronous().sum(0)
    assert snr(separated(together)[0, 0], together) > 20


@pytest.mark.parametrize("target", [0, 1])
def test_the_attended_voice_comes_first(two_voices, target):
    clean, mixture, model = two_voices.references[target], two_voices.audio, sepnet.create("coherence")
    anchor = Anchor.envelope(clean, 16000).aligned(32000, 16000)
    assert si_sdr(separated(mixture, pitch_range=[[90, 145], [180, 280]][target])[0], clean) > NEAR_IDEAL
    assert si_sdr(sepnet.separate(model, mixture, 16000, anchor=anchor)[0], clean) > NEAR_IDEAL


def test_nothing_in_the_attended_range_leaves_the_first_stream_silent(two_voices):
    low = two_voices.references[0]
    assert snr(separated(low, pitch_range=[180, 280])[1], low) > 60


@pytest.mark.parametrize("setting", [{"window": 0.032}, {"sample_rate": 8000}, {"pitch": False}, {"rates": [4, 8]}])
def test_a_setting_that_the_weights_cannot_serve_gets_the_fixed_channels(two_voices, setting, caplog):
    fixed = sepnet.separate(sepnet.create("coherence_untrained", **setting), two_voices.audio, 16000)
    assert torch.equal(separated(two_voices.audio, **setting), fixed) and "channels=fourier" in caplog.text


def test_building_the_default_leaves_the_seed_alone_and_it_can_be_unfrozen(two_voices):
    state = torch.get_rng_state()
    model = TemporalCoherence(channels="learned").requires_grad_()
    assert torch.equal(torch.get_rng_state(), state)
    si_sdr(model.estimate(two_voices.audio[None])[0], two_voices.references).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.channels.network.parameters())


class Reversed(TemporalCoherence):
    """A user's subclass, as it could be written against any release."""

    def __init__(self, most=2):
        super().__init__(16000, most, "learned")

    def group(self, mixture):
        return Grouping(TemporalCoherence.group(self, mixture).masks.flip(1))


def test_the_learned_model_is_a_class_of_its_own_however_it_is_built(two_voices, tmp_path):
    model = sepnet.create("coherence")
    assert type(model) is LearnedCoherence and type(LearnedCoherence()) is LearnedCoherence
    assert type(type(model)(**model.settings | {"hop": 0.008})) is TemporalCoherence
    sepnet.save(model, tmp_path / "model.ckpt")
    assert torch.load(tmp_path / "model.ckpt")["model"] == "sepnet.models.TemporalCoherence"
    assert all(type(sepnet.load(tmp_path / "model.ckpt", kind)) is type(model) for kind in (None, type(model)))
    assert model.channels.judge is model.channels.counter

    own, expected = Reversed(), model(two_voices.audio[None]).sources.flip(1)
    sepnet.save(own, tmp_path / "own.ckpt")
    for twin in own, copy.deepcopy(own), sepnet.load(tmp_path / "own.ckpt", Reversed):
        assert isinstance(twin, Reversed) and isinstance(twin, LearnedCoherence)
        torch.testing.assert_close(twin(two_voices.audio[None]).sources, expected)


def test_a_sweep_records_where_the_shipped_weights_did_not_run(cli, two_voices, tmp_path):
    write_audio(tmp_path / "a.wav", two_voices.audio, 16000)
    for hop in 0.016, 0.02:
        cli("separate", tmp_path / "a.wav", "-o", tmp_path / "sweep" / str(hop), f"model.hop={hop}")
    results = sorted((tmp_path / "sweep").rglob("result.json"))
    assert [json.loads(file.read_text())["weights"] for file in results] == ["shipped", "none"]
    rows = gather.run(command_config("gather", inputs=[tmp_path / "sweep"], output=tmp_path))
    assert {row["model.hop"]: row["weights"] for row in rows} == {"0.016": "shipped", "0.02": "none"}


def test_the_report_shows_the_features_and_their_coincidences(cli, two_voices, tmp_path):
    write_audio(tmp_path / "a.wav", two_voices.audio, 16000)
    cli("separate", tmp_path / "a.wav", "-o", tmp_path)
    assert "a/insides.png" in (tmp_path / "report.html").read_text()
    matrix = sepnet.create("coherence").views(two_voices.audio)["coincidence matrix"].values
    assert min(matrix[:60, :60].mean(), matrix[-60:, -60:].mean()) > matrix[:60, -60:].mean() + 0.25


def test_real_talkers(real_data):
    scenes, model = Strangers(real_data, tuning=True, limit=24), sepnet.create("coherence")
    assert gain(model, scenes.unknown_pair())["mean"] > 9 and gain(model, scenes.same_sex())["mean"] > 3.5
    noisy = scenes.in_noise(scenes.noises())
    assert measure_outputs((separated(mixture.audio)[:1] for mixture in noisy), noisy)["si_sdri"]["mean"] > 7


def test_a_few_seconds_of_a_real_voice_pull_it_out(cli, real_data, tmp_path):
    scenes = Strangers(real_data)
    (mixture,) = scenes.known_pair("bdl", "allison", 1)
    write_audio(tmp_path / "mix.wav", mixture.audio, 16000)
    for (name, files), reference in zip(scenes.speakers("bdl", "allison").items(), mixture.references, strict=True):
        write_audio(tmp_path / f"{name}.wav", torch.cat([read_audio(file)[0] for file in files[:2]], 1), 16000)
        cli("separate", tmp_path / "mix.wav", "--voice", tmp_path / f"{name}.wav", "-o", tmp_path)
        assert si_sdr(read_audio(tmp_path / "mix" / "source_1.wav")[0], reference) > 6
        assert json.loads((tmp_path / "mix" / "result.json").read_text())["sources"][0]["label"] == name
