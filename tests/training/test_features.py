import pytest
import torch

import sepnet
from sepnet.data.audio import find_audio, write_audio
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.effects import CODECS, through_codec
from sepnet.data.scenes.random_scenes import KINDS, RandomScenes, Scenes
from sepnet.data.scenes.synthetic import voice
from sepnet.metrics import si_sdr
from sepnet.training.feature_loss import _best_order, _distance, feature_losses
from sepnet.training.muon import Muon
from testbed import streaming

BRIEF = "training.epochs=1", "training.batch_size=4", "training.segment=0.5", "training.validation_batches=1"


def scenes(corpus, kind, responses=(), **augmentation):
    talkers = read_corpus(corpus, "train") | {f"{n} again": find_audio(corpus / n / "test") for n in ("low", "high")}
    return RandomScenes(talkers, [], responses, {kind: 1}, 16000, 16000, 4, Augmentation(**augmentation), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_scenes_depend_on_their_number_alone_and_every_source_sounds(corpus, tmp_path, kind):
    write_audio(tmp_path / "room.wav", torch.randn(2000) * torch.linspace(1, 0, 2000), 16000)
    first, second = (
        scenes(corpus, kind, [tmp_path / "room.wav"], speed=0.1, colour=3, turns=0.5, rooms=0.5, bands=0.5, codecs=0.5)
        for _ in range(2)
    )
    batches = [first[n] for n in range(4)]
    torch.testing.assert_close(batches[3], second[3])
    for batch in batches:
        assert sum(group.references[:, 0].numel() for group in batch) == 4 * 16000
        for references, background, has_speech in batch:
            assert (references.std(-1) > 1e-4).all() and (has_speech == (kind not in ("noise", "tones"))).all()
            if KINDS[kind][0]:
                assert references.shape[1] == KINDS[kind][0] and (background.any(1) == KINDS[kind][1]).all()


def test_narrow_bands_and_codecs(corpus):
    (group,) = scenes(corpus, "one_in_noise", bands=1, codecs=1)[0]
    power = torch.fft.rfft(group.references).abs().square()
    assert (power[..., 4100:].sum(-1) < 1e-3 * power.sum(-1)).all()
    sound = voice(1.0, 150)
    assert all(5 < si_sdr(through_codec(sound, 16000, codec), sound) < 45 for codec in CODECS)


def test_the_losses_against_brute_force():
    columns, shares = torch.randn(2, 30, 8), torch.rand(2, 30, 3)
    torch.testing.assert_close(
        _distance(columns, shares), (columns @ columns.mT - shares @ shares.mT).square().mean((1, 2))
    )
    references = torch.randn(1, 3, 500)
    assert _best_order(references[:, [2, 0, 1]] + torch.randn(1, 3, 500), references).tolist() == [[1, 2, 0]]


def test_a_nearly_perfect_scene_does_not_outweigh_the_others():
    tones = streaming.alternating()
    scene = Scenes(tones[None], torch.zeros_like(tones[:1]), torch.tensor([False]))
    assert feature_losses(sepnet.create("coherence"), [scene]).gain == pytest.approx(28, abs=0.1)


def test_a_finished_run_keeps_its_best_model_under_another_validation(cli, corpus, tmp_path):
    command = "train", "--data", corpus, "-o", tmp_path, "--checkpoint", "coherence", *BRIEF, "training.steps=1"
    cli(*command)
    written = (tmp_path / "model.ckpt").stat().st_mtime_ns
    cli(*command, "--resume", "training.validation_batches=2")
    assert (tmp_path / "model.ckpt").stat().st_mtime_ns == written


def test_muon_steps_along_the_polar_factor():
    weight = torch.nn.Parameter(torch.zeros(24, 64))
    weight.grad = torch.randn(24, 64) * torch.linspace(0.2, 1, 24)[:, None]
    left, _, right = torch.linalg.svd(weight.grad, full_matrices=False)
    Muon([weight]).step()
    assert torch.cosine_similarity(-weight.flatten(), (left @ right).flatten(), dim=0) > 0.97


def test_the_features_learn_from_scratch_under_ddp(cli, corpus, two_voices, tmp_path):
    small = (
        "model.width=32",
        "model.depth=1",
        "training.steps=40",
        "training.learning_rate=0.01",
        "trainer.precision=32-true",
    )
    cli(
        "train",
        "--data",
        corpus,
        "-o",
        tmp_path,
        "experiment=coherence_features",
        "trainer=cpu_ddp",
        *BRIEF,
        *small,
        "progress=false",
    )
    model = sepnet.load(tmp_path / "model.ckpt")
    assert model.settings["width"] == 32 and not model.settings["pretrained"]
    assert si_sdr(sepnet.separate(model, two_voices.audio, 16000), two_voices.references).mean() > 1.5


def change(before, after):
    old, new = (
        torch.cat([v.flatten().float() for k, v in m.state_dict().items() if k.endswith(("weight", "means"))])
        for m in (before, after)
    )
    return float((new - old).norm() / old.norm())


def test_fine_tuning_the_weights_that_ship(cli, corpus, two_voices, tmp_path):
    cli("train", "--data", corpus, "-o", tmp_path, "--checkpoint", "coherence", *BRIEF, "training.steps=3")
    shipped, tuned = sepnet.create("coherence"), sepnet.load(tmp_path / "model.ckpt")
    assert 0 < change(shipped, tuned) < 0.01 and change(shipped.channels.voiceprint, tuned.channels.voiceprint) == 0
    assert si_sdr(sepnet.separate(tuned, two_voices.audio, 16000), two_voices.references).min() > 6.3


def test_the_long_recipe_adds_the_harmonic_stage_to_the_weights_that_ship(cli, corpus, tmp_path):
    brief = *BRIEF, "training.steps=2", "trainer.precision=32-true", "trainer.check_val_every_n_epoch=1"
    cli("train", "--data", corpus, "-o", tmp_path, "experiment=coherence_long", *brief)
    shipped, channels = sepnet.create("coherence").channels, sepnet.load(tmp_path / "model.ckpt").channels
    assert 0 < change(shipped.network, channels.network) < 0.01
    assert channels.harmonics.to_cells.weight.any()


def test_a_preset_s_settings_that_a_checkpoint_overrules_are_named(cli_warnings, corpus, tmp_path):
    brief = *BRIEF, "training.steps=1", "trainer.precision=32-true", "model.iterations=1"
    command = "train", "--data", corpus, "-o", tmp_path, "--checkpoint", "coherence", "experiment=coherence_long"
    assert "--checkpoint decides model.harmonic_depth;" in cli_warnings(*command, *brief)
    assert sepnet.load(tmp_path / "model.ckpt").settings["iterations"] == 1


def test_fine_tuning_goes_on_from_a_checkpoint(cli, cli_error, corpus, fhmm_checkpoint, tmp_path):
    cli(
        "train",
        "--data",
        corpus,
        "-o",
        tmp_path / "first",
        "model=masknet",
        "model.width=16",
        *BRIEF,
        "training.steps=2",
    )
    for start in tmp_path / "first" / "model.ckpt", fhmm_checkpoint:
        cli(
            "train",
            "--data",
            corpus,
            "-o",
            tmp_path / "next",
            "--checkpoint",
            start,
            *BRIEF,
            "training.steps=2",
            "seed=1",
        )
        before, after = sepnet.load(start), sepnet.load(tmp_path / "next" / "model.ckpt")
        assert 0 < change(before, after) < 0.2 and after.labels == before.labels
    assert "would replace the checkpoint" in cli_error(
        "train", "--data", corpus, "-o", tmp_path / "next", "--checkpoint", tmp_path / "next" / "model.ckpt"
    )


def test_one_source_is_remembered_and_leaves_the_weights_alone(cli, corpus, tmp_path):
    cli("train", "--data", corpus, "-o", tmp_path, "model=coherence", "data.sources=[high]")
    model = sepnet.load(tmp_path / "model.ckpt")
    assert model.labels == ["high"] and model.memory.any() and change(sepnet.create("coherence"), model) == 0
