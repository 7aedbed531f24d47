import json
import resource
import signal
import subprocess
import sys
import time

import pytest
import torch
from lightning.pytorch.core.saving import save_hparams_to_yaml
from omegaconf import OmegaConf

import sepnet
from sepnet.cli import main
from sepnet.data.audio import read_audio, write_audio
from sepnet.data.files import write_csv
from sepnet.evaluation import journal
from sepnet.evaluation.known_mixture import Trial
from sepnet.training.expectation_maximisation import EMLearner
from sepnet.training.gradient_descent import GradientLearner

SMALL = {
    "fhmm": ["model.states=16", "model.mixture_passes=2", "model.hmm_passes=1"],
    "masknet": [
        "model.width=16",
        "model.blocks=1",
        "training.epochs=3",
        "training.steps=3",
        "training.batch_size=2",
        "training.segment=0.2",
    ],
}


@pytest.fixture
def sound(tmp_path):
    def write(name):
        write_audio(tmp_path / name, 0.1 * torch.randn(1, 900), 16000)
        return tmp_path / name

    return write


def test_awkward_names_and_stray_files(cli, sound, tmp_path):
    names = ["é, b=[1] 'q' \"${x}\" <b>&.WAV", "same.wav", "deeper/same.wav"]
    files = [sound(f"in/{name}") for name in names]
    for stray in "._same.wav", "notes.txt":
        (tmp_path / "in" / stray).write_text("not audio")
    output = tmp_path / "in" / "out (${y}), é=1"
    for _ in range(2):  # the second run must not take the first's outputs for inputs
        cli("separate", files[0], tmp_path / "in", "-o", output)
    assert {path.name for path in output.iterdir()} == {files[0].stem, "same", "same_2", "config.yaml", "report.html"}
    assert "<b>" not in (output / "report.html").read_text()


def test_the_outputs_of_any_earlier_run_are_no_inputs(cli, sound, tmp_path):
    sound("in/a.wav")
    for run in "first", "second":
        cli("separate", tmp_path / "in", "-o", tmp_path / "in" / run)
    assert [path.name for path in (tmp_path / "in" / "second").iterdir() if path.is_dir()] == ["a"]
    cli("separate", tmp_path / "in" / "first", "-o", tmp_path / "again")  # unless they are all that was named
    assert (tmp_path / "again" / "source_2").is_dir()


def test_a_checkpoint_with_lightnings_kind_of_name(cli, sound, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sepnet.save(sepnet.create("coherence_untrained", streams=3), "epoch=6 (é).ckpt")
    cli("separate", sound("a.wav"), "checkpoint=epoch=6 (é).ckpt", "output=1.10")
    assert (tmp_path / "1.10" / "a" / "source_3.wav").exists()


def test_a_batch_goes_on_past_bad_files(sound, tmp_path, capsys):
    whole = sound("in/good.wav").read_bytes()
    for name, content in {
        "empty": b"",
        "cut": whole[:999],
        "text": b"words" * 99,
        "nan": whole[:-4] + b"\0\0\xc0\x7f",
    }.items():
        (tmp_path / "in" / f"{name}.wav").write_bytes(content)
    assert main(["separate", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "progress=false"]) == 1
    causes = [
        "cut.wav: truncated",
        "empty.wav: the file is empty",
        "nan.wav: holds NaN",
        "text.wav: not readable",
        "4 of 5",
    ]
    assert all(cause in line for cause, line in zip(causes, capsys.readouterr().err.splitlines(), strict=True))
    assert [path.name for path in (tmp_path / "out").iterdir() if path.is_dir()] == ["good"]


def test_old_outputs_go_but_never_an_input(cli, capsys, sound, tmp_path):
    cli("separate", sound("a.wav"), "-o", tmp_path, "model.streams=3")
    cli("separate", tmp_path / "a.wav", "-o", tmp_path)
    assert sorted(path.name for path in (tmp_path / "a").glob("*.wav")) == ["source_1.wav", "source_2.wav"]
    before = sound("source_1/source_1.wav").read_bytes()
    cli("separate", tmp_path / "source_1" / "source_1.wav", "-o", tmp_path)
    assert main(["separate", *map(str, (tmp_path / "a.wav", tmp_path / "a" / "source_1.wav", "-o", tmp_path))]) == 1
    assert "would replace the input" in capsys.readouterr().err
    assert (tmp_path / "source_1" / "source_1.wav").read_bytes() == before


def test_a_long_file_is_written_in_chunks(cli, fhmm_checkpoint, two_voices, tmp_path):
    write_audio(tmp_path / "long.wav", two_voices.audio.repeat(1, 11)[:, :-3], 16000)
    cli("separate", tmp_path / "long.wav", "--checkpoint", fhmm_checkpoint, "-o", tmp_path, "model.candidates=4")
    total = sum(read_audio(tmp_path / "long" / f"source_{n}.wav")[0] for n in (1, 2))
    torch.testing.assert_close(total, read_audio(tmp_path / "long.wav")[0])


def test_a_full_disk_ends_cleanly(cli, cli_error, two_voices, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python would keep a cut-off .pyc, and fail on it later
    write_audio(tmp_path / "a.wav", two_voices.audio, 16000)
    cli("separate", tmp_path / "a.wav", "-o", tmp_path / "out")
    before, limits = sorted((tmp_path / "out").rglob("*")), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        line = cli_error("separate", tmp_path / "a.wav", "-o", tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "no room" in line and sorted((tmp_path / "out").rglob("*")) == before


def test_a_disk_that_fills_under_tensorboard_gets_one_line(corpus, tmp_path):
    command = ["evaluate", "--data", corpus, "-o", tmp_path, "model=oracle", "data.mixtures=1", "metrics=[snr]"]
    result = subprocess.run(
        [sys.executable, "-B", "-m", "sepnet", *command, "progress=false"],  # -B, or a cut-off .pyc would stay
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
        capture_output=True,
        text=True,
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "no room" in line and (tmp_path / "scores.csv").exists()


@pytest.mark.parametrize(("name", "learner"), [("fhmm", EMLearner), ("masknet", GradientLearner)])
def test_interrupted_training_resumes_to_the_same_model(cli, cli_error, corpus, tmp_path, monkeypatch, name, learner):
    command, step = (["train", "--data", str(corpus), f"model={name}", *SMALL[name], "-o"], learner.training_step)
    cli(*command, tmp_path / "whole")

    def interrupted(self, batch, index):
        if (self.current_epoch, index) == (2, 1):
            raise KeyboardInterrupt
        return step(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(learner, "training_step", interrupted)
        assert main([*command, str(tmp_path / "cut")]) == 130
    assert "seed changed" in cli_error(*command, tmp_path / "cut", "--resume", "seed=1")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")  # a requeued job resumes unasked
    assert "seed changed" in cli_error(*command, tmp_path / "cut", "seed=1")
    for _ in range(2):  # resuming a finished run changes nothing
        cli(*command, tmp_path / "cut")
        torch.testing.assert_close(
            *(sepnet.load(tmp_path / run / "model.ckpt").state_dict() for run in ("cut", "whole"))
        )


def test_a_run_resumed_with_other_settings_records_both(cli, cli_error, cli_warnings, corpus, tmp_path):
    command = ["train", "--data", corpus, "model=masknet", *SMALL["masknet"], "-o", tmp_path]

    def recorded(folder=tmp_path):
        assert OmegaConf.load(folder / "hparams.yaml") == OmegaConf.load(folder / "config.yaml")
        return {file.name: OmegaConf.load(file).training.epochs for file in folder.glob("config*.yaml")}

    cli(*command, "training.epochs=2")
    cli_error(*command, "--resume", "training.epochs=3", "seed=1")
    cli(*command, "--resume", "training.epochs=2", "training.learning_rate=0.5")  # it has nothing left to do
    assert recorded() == {"config.yaml": 2}
    assert "changes training.epochs from 2 to 3;" in cli_warnings(*command, "--resume", "training.epochs=3")
    both = {"config.yaml": 3, "config.before_epoch_2.yaml": 2}
    assert recorded() == both
    cli(*command, "training.epochs=1")
    assert recorded() == {"config.yaml": 1} and recorded(tmp_path / ".previous") == both


def test_an_evaluation_in_its_folder_is_not_taken_for_a_runs_earlier_settings(cli, cli_warnings, corpus, tmp_path):
    command = ["train", "--data", corpus, "model=masknet", *SMALL["masknet"], "-o", tmp_path]
    quick = "data.mixtures=1", "metrics=[si_sdr]", "examples=0"
    cli(*command, "training.epochs=1")
    cli("evaluate", "--data", corpus, "-o", tmp_path, "--checkpoint", tmp_path / "model.ckpt", *quick)
    assert "changes training.epochs from 1 to 2;" in cli_warnings(*command, "--resume", "training.epochs=2")
    assert OmegaConf.load(tmp_path / "config.before_epoch_1.yaml").training.epochs == 1


def test_a_run_whose_settings_lightning_recorded_resumes_under_any_path(cli, cli_warnings, corpus, tmp_path):
    output = tmp_path / "${y}"
    command = ["train", "--data", corpus, "model=masknet", *SMALL["masknet"], "-o", output]
    cli(*command, "training.epochs=1")
    settings = OmegaConf.to_container(OmegaConf.load(output / "config.yaml"), resolve=True)
    save_hparams_to_yaml(output / "hparams.yaml", settings)
    assert "changes training.epochs from 1 to 2;" in cli_warnings(*command, "--resume", "training.epochs=2")


def test_killed_training_resumes_to_the_same_model(cli, corpus, tmp_path):
    command = ["train", "--data", str(corpus), "model=masknet", *SMALL["masknet"], "training.epochs=12", "-o"]
    cli(*command, tmp_path / "whole")
    with subprocess.Popen([sys.executable, "-m", "sepnet", *command, tmp_path / "cut", "progress=false"]) as process:
        while process.poll() is None and not (tmp_path / "cut" / "resume.ckpt").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (tmp_path / "cut" / "training.json").exists()
    (tmp_path / "cut" / ".partial-0.ckpt").write_text("half a checkpoint")
    began = (tmp_path / "cut" / "config.yaml").stat().st_mtime_ns
    for _ in range(2):
        cli(*command, tmp_path / "cut", "--resume")
    assert (tmp_path / "cut" / "config.yaml").stat().st_mtime_ns == began
    runs = tmp_path / "cut", tmp_path / "whole"
    torch.testing.assert_close(*(sepnet.load(run / "model.ckpt").state_dict() for run in runs))
    torch.testing.assert_close(*(json.loads((run / "training.json").read_text()) for run in runs))
    assert not list(runs[0].glob(".partial*"))


def test_a_terminated_separation_leaves_nothing_half_written(two_voices, tmp_path):
    write_audio(tmp_path / "long.wav", two_voices.audio.repeat(1, 60), 16000)
    command = [sys.executable, "-m", "sepnet", "separate", "long.wav", "-o", "out", "progress=false"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob("out/.partial*/*.wav")):
            time.sleep(0.01)
        process.terminate()
        assert process.communicate()[1] == "sepnet: interrupted\n" and process.returncode == 130
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["config.yaml"]


def test_scores_by_another_releases_weights_are_not_reused(tmp_path, monkeypatch):
    monkeypatch.setattr(journal.resources, "files", lambda package: tmp_path)
    prints = set()
    for content in b"old", b"new", b"new":
        (tmp_path / "coherence.pt").write_bytes(content)
        prints.add(journal.fingerprint({}, []))
    assert len(prints) == 2


def test_an_evaluation_resumes_without_scoring_twice(cli, corpus, tmp_path, monkeypatch):
    command = [
        "evaluate",
        "--data",
        str(corpus),
        "-o",
        str(tmp_path),
        "model=oracle",
        "data.mixtures=4",
        "metrics=[snr]",
        "examples=0",
    ]
    calls, rows = [], Trial.rows

    def counted(self, metrics):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return rows(self, metrics)

    monkeypatch.setattr(Trial, "rows", counted)
    assert main(command) == 130
    cli(*command)
    assert len(calls) == 5 and json.loads((tmp_path / "summary.json").read_text())["mixtures"] == 4


def test_a_mismatched_torchaudio_says_how_to_mend_it(cli_error, tmp_path, monkeypatch):
    write_audio(tmp_path / "a.wav", torch.randn(1, 99), 8000)
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    assert "pip install --force-reinstall torch torchaudio" in cli_error("separate", tmp_path / "a.wav", "-o", tmp_path)


def test_names_stay_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", [{"label": "=1+1", "score": -2.0}])
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "'=1+1,-2.0"
