"""The voiceprint learns from a teacher, which these tests stand in for."""

import json

import torch

import sepnet
from sepnet.data.scenes.utterances import SPEEDS
from sepnet.training import teacher

BRIEF = "training.epochs=1", "training.batch_size=8", "training.segment=0.8", "training.validation_batches=1"


def test_it_learns_what_the_teacher_says_and_leaves_the_features_alone(cli, corpus, tmp_path, monkeypatch):
    def label(utterances, device):
        voices = torch.randn(max(utterances.talkers) + 1, 1, teacher.SIZE, generator=torch.Generator().manual_seed(0))
        return voices[utterances.talkers].repeat(1, len(SPEEDS), 1)

    monkeypatch.setattr(teacher, "label", label)
    settings = "experiment=coherence_voiceprint", "training.steps=40", "trainer.precision=32-true", *BRIEF
    cli("train", "--data", corpus, "-o", tmp_path, *settings)
    # The teacher's directions are random, so a network that has not learned them scores near zero.
    assert json.loads((tmp_path / "training.json").read_text())["metrics"]["validation/cosine"] > 0.4
    shipped, taught = sepnet.create("coherence").state_dict(), sepnet.load(tmp_path / "model.ckpt").state_dict()
    assert all(torch.equal(shipped[key], taught[key]) != (".voiceprint." in key) for key in shipped)


def test_a_missing_teacher_is_named(cli_error, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "find_spec", lambda name: None)
    assert "pip install --no-deps senko" in cli_error(
        "train", "--data", corpus, "-o", tmp_path, "experiment=coherence_voiceprint", *BRIEF
    )
