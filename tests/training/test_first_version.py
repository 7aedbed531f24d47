"""Learned channels that were stored in format 1 still load, separate and train."""

import json
from pathlib import Path

import pytest
import torch

import sepnet
from sepnet.models.coherence.first_version import FirstChannels

STORED = json.loads((Path(__file__).parents[1] / "released.json").read_text())["checkpoints"]["coherence:learned"]
BRIEF = "training.steps=2", "training.batch_size=4", "training.segment=0.5", "training.validation_batches=1"


@pytest.fixture
def tensors():
    return {key: 0.05 * torch.randn(shape) * (key != "memory") for key, shape in STORED["shapes"].items()}


@pytest.fixture
def checkpoint(tensors, tmp_path):
    content = {"model": STORED["model"], "settings": STORED["settings"], "labels": [], "state_dict": tensors}
    torch.save({"format_version": 1, **content}, tmp_path / "old.ckpt")
    return tmp_path / "old.ckpt"


def test_they_separate_and_can_be_saved_again(checkpoint, two_voices, tmp_path):
    model = sepnet.load(checkpoint)
    sepnet.save(model, tmp_path / "again.ckpt")
    sources = sepnet.separate(model, two_voices.audio, 16000)
    torch.testing.assert_close(sources.sum(0), two_voices.audio)
    assert torch.equal(sources, sepnet.separate(sepnet.load(tmp_path / "again.ckpt"), two_voices.audio, 16000))


def test_they_load_as_part_of_a_users_module_and_make_way_again(tensors):
    module = torch.nn.Sequential(sepnet.create("coherence", **STORED["settings"]))
    fresh = {key: values.clone() for key, values in module.state_dict().items()}
    for state in {f"0.{key}": values for key, values in tensors.items()}, fresh:
        module.load_state_dict(state)
        torch.testing.assert_close(dict(module.state_dict()), state)


def test_they_are_fine_tuned_and_resumed(cli, corpus, checkpoint, tmp_path):
    command = "train", "--data", corpus, "-o", tmp_path / "run", "--checkpoint", checkpoint, *BRIEF
    cli(*command, "training.epochs=1")
    # A released run also kept a matrix of speaker classes, last among the optimiser's matrices.
    state = torch.load(tmp_path / "run" / "resume.ckpt")
    state["state_dict"]["loss.personas.weight"] = torch.zeros(6, 64)
    (optimiser,) = state["optimizer_states"]
    optimiser["param_groups"][0]["params"].append(999)
    optimiser["state"][999] = {"step": torch.zeros(()), "exp_avg": torch.zeros(6, 64), "exp_avg_sq": torch.zeros(6, 64)}
    torch.save(state, tmp_path / "run" / "resume.ckpt")
    cli(*command, "training.epochs=2", "--resume")
    before, after = sepnet.load(checkpoint), sepnet.load(tmp_path / "run" / "model.ckpt")
    assert (
        isinstance(after.channels, FirstChannels) and torch.load(tmp_path / "run" / "resume.ckpt")["global_step"] == 4
    )
    assert not torch.equal(before.channels.network.to_cells.weight, after.channels.network.to_cells.weight)
