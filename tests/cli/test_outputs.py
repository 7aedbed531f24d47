"""Earlier outputs stay, and a log stays short."""

from pathlib import Path

import pytest
from omegaconf import OmegaConf

from sepnet.data.audio import write_audio
from sepnet.inference.batch import for_each_input
from sepnet.runtime import progress


@pytest.mark.parametrize(("command", "product"), [("separate", "source_1.wav"), ("segment", "onsets.txt")])
def test_another_recording_of_the_same_name_replaces_nothing(cli_warnings, two_voices, tmp_path, command, product):
    def run(day):
        return cli_warnings(
            command,
            tmp_path / day / "audio.wav",
            "-o",
            tmp_path / "out",
            *["model=coherence_untrained"] * (command == "separate"),
        )

    for day, voice in zip(("monday", "tuesday"), two_voices.references, strict=True):
        write_audio(tmp_path / day / "audio.wav", voice, 16000)
    run("monday")
    mondays = (tmp_path / "out" / "audio" / product).read_bytes()
    if command == "separate":  # as the first release left it
        (tmp_path / "out" / "audio" / ".input").unlink()
    for _ in range(2):
        assert "another recording" in run("tuesday")
    assert (tmp_path / "out" / "audio" / product).read_bytes() == mondays
    assert sorted(path.parent.name for path in (tmp_path / "out").glob(f"*/{product}")) == ["audio", "audio_2"]


def test_files_of_the_users_own_are_not_replaced(cli_warnings, two_voices, tmp_path):
    write_audio(tmp_path / "take.wav", two_voices.audio, 16000)
    (tmp_path / "take").mkdir()
    (tmp_path / "take" / "onsets.txt").write_text("mine")
    assert "did not write" in cli_warnings("segment", tmp_path / "take.wav", "-o", tmp_path)
    assert (tmp_path / "take" / "onsets.txt").read_text() == "mine" and (tmp_path / "take_2" / "onsets.txt").exists()


def test_one_commands_outputs_give_it_no_right_to_the_users_files(cli_warnings, two_voices, tmp_path):
    write_audio(tmp_path / "take.wav", two_voices.audio, 16000)
    write_audio(mine := tmp_path / "take" / "source_3.wav", two_voices.audio, 16000)
    assert not cli_warnings("segment", tmp_path / "take.wav", "-o", tmp_path)
    assert "did not write" in cli_warnings("separate", tmp_path / "take.wav", "-o", tmp_path) and mine.exists()


def test_two_runs_at_once_keep_both_recordings(tmp_path, caplog):
    def run(*days):
        config = OmegaConf.create({"output": str(tmp_path), "progress": False})
        return for_each_input(config, [tmp_path / day / "audio.wav" for day in days], ["day.txt"], work)

    def work(file, folder):
        if file.parent.name == "monday":  # the other run starts later, and ends first
            run("tuesday")
        (folder / "day.txt").write_text(file.parent.name)

    assert run("monday") == ({"audio_2": None}, None) and "another recording" in caplog.text
    assert [file.read_text() for file in sorted(tmp_path.glob("*/day.txt"))] == ["tuesday", "monday"]
    assert list(run("tuesday", "monday")[0]) == ["audio", "audio_2"] and "the name audio is taken" in caplog.text


def test_a_pipes_outputs_keep_their_place_and_the_last_ones_move_aside(tmp_path):
    config = OmegaConf.create({"output": str(tmp_path), "progress": False})
    (tmp_path / "input").mkdir()
    (tmp_path / "input" / "mine.wav").touch()
    (tmp_path / "input" / "result.json").write_text('{"input": "-", "sources": []}')  # as the first release left it
    for day in "monday", "tuesday":
        for_each_input(
            config, [Path("-")], ["day.txt"], lambda _, folder, day=day: (folder / "day.txt").write_text(day)
        )
    assert [(tmp_path / name / "day.txt").read_text() for name in ("input", "input_3")] == ["tuesday", "monday"]
    assert (tmp_path / "input" / "mine.wav").exists() and (tmp_path / "input_2" / "result.json").exists()


def test_a_new_recording_at_the_same_path_and_another_track_are_told(cli_warnings, two_voices, tmp_path):
    command = "segment", tmp_path / "take.wav", "-o", tmp_path
    write_audio(tmp_path / "take.wav", two_voices.references[0], 16000)
    assert not cli_warnings(*command) and not cli_warnings(*command)
    write_audio(tmp_path / "take.wav", two_voices.references[1], 16000)
    assert "has changed" in cli_warnings(*command) and not (tmp_path / "take_2").exists()
    assert "another track" in cli_warnings(*command, "track=1") and (tmp_path / "take_2").exists()


def test_a_training_that_starts_afresh_keeps_the_one_before(cli_warnings, corpus, tmp_path):
    brief = "model=masknet", "model.width=8", "training.epochs=1", "training.steps=1", "training.batch_size=1"
    cli_warnings("train", "--data", corpus, "-o", tmp_path, *brief)
    first = (tmp_path / "model.ckpt").read_bytes()
    assert "earlier run is kept" in cli_warnings("train", "--data", corpus, "-o", tmp_path, *brief, "seed=5")
    assert (tmp_path / ".previous" / "model.ckpt").read_bytes() == first != (tmp_path / "model.ckpt").read_bytes()
    curves = set(tmp_path.glob("events.*"))
    quick = "data.mixtures=1", "metrics=[si_sdr]", "examples=0"
    cli_warnings("evaluate", "--data", corpus, "-o", tmp_path, "--checkpoint", tmp_path / "model.ckpt", *quick)
    assert curves < set(tmp_path.glob("events.*"))


@pytest.mark.parametrize(("every", "lines"), [(1000, 0), (0, 6)])
def test_off_a_terminal_progress_is_a_line_now_and_then(cli, corpus, tmp_path, monkeypatch, every, lines):
    monkeypatch.setattr(progress, "LINE_EVERY", every)
    brief = "model.width=8", "training.epochs=1", "training.steps=6", "training.batch_size=1"
    printed = cli("train", "--data", corpus, "-o", tmp_path, "model=masknet", *brief)
    assert "\r" not in printed and printed.count("train/si_sdri") == lines


def test_a_bar_off_a_terminal_does_not_redraw(capsys, monkeypatch):
    assert sum(progress.progress_bar(range(100), unit="file", shown=True)) == 4950 and not capsys.readouterr().err
    monkeypatch.setattr(progress, "LINE_EVERY", 0)
    list(progress.progress_bar(range(100), unit="file", shown=True))
    printed = capsys.readouterr().err
    assert "100/100" in printed and "\r" not in printed
