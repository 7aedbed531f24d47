import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import submitit
import torch

import sepnet
from sepnet.data.audio import write_audio


def run(*arguments):
    """In a process of its own, since DDP leaves state behind."""
    command = [sys.executable, "-m", "sepnet", *map(str, arguments), "progress=false"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr[-2000:]


def test_em_on_two_ranks_gives_the_single_process_model(corpus, fhmm_checkpoint, tmp_path):
    run("train", "--data", corpus, "-o", tmp_path, "trainer=cpu_ddp", "model.states=96", "data.sources=[low,high]")
    shared, single = sepnet.load(tmp_path / "model.ckpt"), sepnet.load(fhmm_checkpoint)
    torch.testing.assert_close(shared.state_dict(), single.state_dict(), atol=1e-3, rtol=1e-3)


def test_masknet_trains_on_two_ranks(corpus, tmp_path):
    small = ("model.width=16", "training.epochs=2", "training.steps=2", "training.batch_size=2", "training.segment=0.2")
    run(
        "train",
        "--data",
        corpus,
        "-o",
        tmp_path,
        "trainer=cpu_ddp",
        "model=masknet",
        "trainer.max_time=00:00:05:00",
        "trainer.max_epochs=2",
        *small,
    )
    assert torch.load(tmp_path / "resume.ckpt")["global_step"] == 4 and sepnet.load(tmp_path / "model.ckpt").labels


def test_a_submitit_sweep_with_ddp_inside_scores_each_mixture_once(cli, corpus, tmp_path):
    common = "--data", corpus, "model=oracle", "data.mixtures=3", "metrics=[si_sdri]", "examples=0"
    run(
        "evaluate",
        "--multirun",
        "-o",
        tmp_path / "sweep",
        *common,
        "hydra/launcher=local",
        "trainer=cpu_ddp",
        "model.mask=binary,ratio",
    )
    cli("evaluate", "-o", tmp_path / "single", *common)
    cli("gather", tmp_path / "sweep", "-o", tmp_path)

    def column(path, name):
        return [row[name] for row in csv.DictReader(path.read_text().splitlines())]

    swept, single = (
        list(map(float, column(tmp_path / run / "scores.csv", "si_sdri"))) for run in ("sweep/0", "single")
    )
    assert swept == pytest.approx(single, abs=1e-3) and len(swept) == 6
    assert column(tmp_path / "sweep.csv", "model.mask") == ["binary", "ratio"]
    assert float(column(tmp_path / "sweep.csv", "si_sdri")[0]) == pytest.approx(sum(single) / 6, abs=1e-3)


def test_the_slurm_script(cli, corpus, tmp_path, monkeypatch):
    scripts = []

    def submit(executor, command):
        scripts.append(executor._make_submission_file_text(command, "test"))
        raise sepnet.SepnetError("not submitted")

    monkeypatch.setattr(submitit.SlurmExecutor, "_submit_command", submit)
    monkeypatch.setattr(shutil, "which", lambda name: name)
    with pytest.raises(AssertionError, match="not submitted"):
        cli(
            "train",
            "-m",
            "--data",
            corpus,
            "-o",
            tmp_path,
            "hydra/launcher=slurm",
            "trainer=gpus",
            "trainer.num_nodes=2",
            "seed=0,1",
        )
    for option in ("nodes=2", "ntasks-per-node=4", "gpus-per-node=4", "requeue", "signal=USR2@120", "array=0-1"):
        assert f"#SBATCH --{option}" in scripts[0]


def test_parallel_jobs_share_a_kernel_cache_outside_an_install_that_they_cannot_write(two_voices, tmp_path):
    root, package = Path(__file__).parents[2], tmp_path / "site" / "sepnet"
    for source, target in (root / "sepnet", package), (root / "conf", package / "conf"):
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()  # a file in the cache's place stops even root
    installed = sorted(package.rglob("*"))
    write_audio(tmp_path / "a.wav", two_voices.audio, 16000)
    variables = {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-m", "sepnet", "segment", "a.wav", "-o"]
    jobs = [subprocess.Popen([*command, name], cwd=tmp_path, env=environment) for name in "xy"]
    assert [job.wait() for job in jobs] == [0, 0] and sorted(package.rglob("*")) == installed
    first, second = ((tmp_path / name / "a" / "onsets.txt").read_text() for name in "xy")
    assert first and first == second
    assert sys.platform != "linux" or len(list((tmp_path / "cache").rglob("*.nbc"))) == 1
