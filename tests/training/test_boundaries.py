import csv
import json
import logging
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sepnet
from sepnet.data.audio import write_audio
from sepnet.data.scenes.labelled_clips import Clip, altered
from sepnet.data.scenes.synthetic import tone_bursts, voice
from sepnet.training.boundaries import BoundaryLearner
from testbed.detectors import detector, scores


def write_tune(path, seed):
    """Low and high notes, of which only the high are labelled: something that no constant of `onsets` can say."""
    chance = random.Random(seed)
    onsets = [0.2 + 0.3 * beat + chance.uniform(0, 0.08) for beat in range(9)]
    notes = [chance.choice((400, 3000)) for _ in onsets]
    write_audio(path, tone_bursts(notes, onsets, 0.12, 3.0)[None], 16000)
    path.with_suffix(".txt").write_text("".join(f"{t}\n" for t, hz in zip(onsets, notes, strict=True) if hz > 1000))


def test_onsets_learns_what_the_labels_ask_for(cli, tmp_path):
    for seed in range(10):
        write_tune(tmp_path / "data" / ("train" if seed < 7 else "test") / f"{seed}.wav", seed)
    brief = "training.epochs=1", "training.steps=90", "training.batch_size=4", "training.labelled.copies=0"
    cli("train", "--data", tmp_path / "data", "-o", tmp_path / "run", "model=onsets", *brief)

    def f_measure(*model):
        cli("evaluate", "--data", tmp_path / "data" / "test", "-o", tmp_path / "scores", "examples=0", *model)
        return json.loads((tmp_path / "scores" / "summary.json").read_text())["metrics"]["f_measure"]["mean"]

    assert f_measure("--checkpoint", tmp_path / "run" / "model.ckpt") > 0.9 > f_measure("model=onsets")
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    assert "validation/spikes_and_labels" in events.Tags()["images"]
    trained = sepnet.load(tmp_path / "run" / "model.ckpt")
    assert trained.circuit.first.lateral.any() and trained.onset_layer.log_leak.std() > 0


def test_the_shipped_weights_can_be_fine_tuned(cli, tmp_path):
    write_tune(tmp_path / "data" / "tune.wav", 0)
    brief = "training.epochs=1", "training.steps=3", "training.batch_size=2"
    cli("train", "--data", tmp_path / "data", "-o", tmp_path, "--checkpoint", "onsets_speech", *brief)
    before, after = (
        m.circuit.filters.weight for m in (sepnet.create("onsets_speech"), sepnet.load(tmp_path / "model.ckpt"))
    )
    assert 0 < (after - before).norm() < 0.05 * before.norm()


def test_training_needs_labels_and_the_peak_rule(cli_error, tmp_path):
    write_audio(tmp_path / "data" / "bare.wav", torch.randn(1, 8000), 16000)
    command = "train", "--data", tmp_path / "data", "-o", tmp_path / "run"
    assert "has a label file" in cli_error(*command, "model=onsets")
    write_tune(tmp_path / "data" / "bare.wav", 0)
    assert "rule=peak" in cli_error(*command, "model=onsets_paper")


def test_an_altered_clip_keeps_its_labels_on_its_clicks():
    sound = torch.zeros(40000).index_fill(0, torch.tensor([8000, 32000]), 1)
    clip = altered(Clip(sound, torch.tensor([0.5, 2.0])), 16000, random.Random(0), [], 0.3, 0.0, (60, 60), 0)
    found = [int(half.abs().argmax()) for half in clip.sound.tensor_split([20000])]
    assert clip.times[1] != 2 and [found[0] / 16000, 1.25 + found[1] / 16000] == pytest.approx(
        clip.times.tolist(), abs=1e-3
    )


def test_training_hears_the_spikes_that_feeding_gives():
    model, sound = sepnet.create("onsets_speech"), voice(2.0, 120)[None, None]
    fed, trained = model(sound).maps, model.spikes_of(model.frames(sound))
    counts = [sum(maps).sum(1).view(-1, 40).sum(1) for maps in (fed, trained)]
    assert np.corrcoef(*counts)[0, 1] > 0.97


def test_the_shipped_weights_use_both_maps():
    sound = voice(2.0, 120)
    maps = sepnet.create("onsets_speech")(sound[None, None]).maps
    assert 0.1 < maps.offsets.sum() / maps.onsets.sum() < 10


def test_settings_that_the_weights_cannot_serve_get_the_plain_model(caplog):
    with caplog.at_level(logging.WARNING, "sepnet"):
        assert sepnet.create("onsets_speech", channels=24).circuit is None and "channels" in caplog.text
    assert sepnet.create("onsets_speech", spikes=80.0).circuit is not None


def test_real_phones_of_a_speaker_left_out(real_data):
    files = sorted((real_data / "onsets" / "speech").glob("slt*.flac"))[::2]
    assert scores(detector("onsets_speech"), files, 0.02)["f_measure"]["mean"] > 0.68


def test_empty_label_files_neither_validate_nor_train_alone(cli, cli_error, tmp_path):
    for name in "ab":
        write_tune(tmp_path / "data" / f"{name}.wav", 0)
    command = "train", "--data", tmp_path / "data", "-o", tmp_path, "model=onsets_speech", "training.epochs=1"
    (tmp_path / "data" / "a.txt").write_text("")
    cli(*command, "training.steps=2", "training.batch_size=2", "tolerance=0.1", "trainer.precision=64-true")
    assert json.loads((tmp_path / "training.json").read_text())["metrics"]["validation/f_measure"] > 0
    assert sepnet.load(tmp_path / "model.ckpt", offset_weight=1.0).circuit is not None
    assert "up to 0.5" in cli_error(*command, "training.labelled.speed=1.1")
    (tmp_path / "data" / "b.txt").write_text("")
    assert "every label file is empty" in cli_error(*command)


def test_real_drums_are_learned_from_scratch_at_the_default_rate(cli, real_data, tmp_path):
    drums = real_data / "onsets" / "drums"
    cli("train", "--data", drums, "-o", tmp_path, "model=onsets", "training.epochs=2", "training.steps=80")
    assert json.loads((tmp_path / "training.json").read_text())["metrics"]["best/f_measure"] > 0.8


def test_a_sweep_shows_the_score_of_the_model_that_was_kept(cli, tmp_path, monkeypatch):
    by_epoch, weights = iter([0.25, 0.75, 0.5, 0.625]), []

    def gain(learner, batch):
        weights.append(learner.model.circuit.filters.weight.clone())
        return torch.tensor(next(by_epoch))

    monkeypatch.setattr(BoundaryLearner, "gain", gain)
    write_tune(tmp_path / "data" / "tune.wav", 0)
    command = "train", "--data", tmp_path / "data", "-o", tmp_path / "run", "model=onsets", "training.steps=1"
    cli(*command, "training.batch_size=1", "training.epochs=3")
    cli(*command, "training.batch_size=1", "training.epochs=4", "--resume")
    cli("gather", tmp_path / "run", "-o", tmp_path)
    (row,) = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert (float(row["best/f_measure"]), float(row["validation/f_measure"])) == (0.75, 0.625)
    kept = sepnet.load(tmp_path / "run" / "model.ckpt").circuit.filters.weight
    assert [torch.equal(kept, own) for own in weights] == [False, True, False, False]


def test_ranks_with_workers_need_few_open_files(tmp_path):
    for number in range(60):
        write_audio(tmp_path / "data" / f"{number}.wav", tone_bursts([900], [0.1], 0.1, 0.4)[None], 16000)
        (tmp_path / "data" / f"{number}.txt").write_text("0.1\n")
    brief = "training.epochs=1 training.steps=2 training.batch_size=2 trainer=cpu_ddp data.workers=1"
    command = f"ulimit -n 200 && {sys.executable} -m sepnet train --data data -o run model=onsets {brief}"
    result = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and (tmp_path / "run" / "model.ckpt").exists(), result.stderr[-1000:]
