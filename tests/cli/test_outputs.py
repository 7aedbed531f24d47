"""Earlier outputs stay, and a log stays short."""

import pytest

from sepnet.data.audio import write_audio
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
