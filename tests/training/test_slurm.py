"""Against a real Slurm with two nodes. `SEPNET_SLURM=1` says that the one which answers is there to be tested on."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.skipif(not os.environ.get("SEPNET_SLURM"), reason="set SEPNET_SLURM=1 to submit jobs to Slurm")
SEPNET = [sys.executable, "-m", "sepnet"]
SCRIPT = str(Path(sys.executable).with_name("sepnet"))
SMALL = "hydra/launcher=slurm", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"
TINY = (
    "model=masknet",
    "model.width=16",
    "model.blocks=1",
    "training.batch_size=2",
    "training.segment=0.2",
    "training.steps=2",
)


def run(*words, status=0):
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=300)
    assert result.returncode == status, result.stderr[-3000:]
    return result


def training(corpus, output, *overrides):
    return [
        "train",
        "--data",
        corpus,
        "-o",
        output,
        *TINY,
        "training.epochs=1",
        "trainer=cpu_ddp",
        "progress=false",
        *overrides,
    ]


def ranks_that_trained(output):
    return torch.load(output / "resume.ckpt")["ranks"]


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.mark.parametrize(
    ("start", "nodes"),
    [
        (["salloc", "-n2", SCRIPT], 1),
        (["srun", "-N1", "-n2", SCRIPT], 1),
        (["srun", "-N2", "--ntasks-per-node=1", SCRIPT], 2),
        (
            [
                "srun",
                "-N1",
                "--ntasks-per-node=1",
                sys.executable,
                "-m",
                "torch.distributed.run",
                "--standalone",
                "--nproc-per-node=2",
                "-m",
                "sepnet",
            ],
            1,
        ),
    ],
    ids=["salloc", "srun", "a task a node", "torchrun"],
)
def test_ways_of_starting(corpus, tmp_path, start, nodes):
    result = run(*start, *training(corpus, tmp_path, f"trainer.num_nodes={nodes}"))
    assert ranks_that_trained(tmp_path) == 2 * nodes and "`srun`" not in result.stderr


def test_sbatch_with_no_srun(corpus, tmp_path):
    command = " ".join(map(str, [SCRIPT, *training(corpus, tmp_path)]))
    run("sbatch", "--wait", "-n4", "-o", tmp_path / "log", "--wrap", command)
    assert ranks_that_trained(tmp_path) == 2


def test_tasks_that_do_not_match_the_trainer(corpus, tmp_path):
    assert (
        "use srun --nodes=1 --ntasks-per-node=2"
        in run("srun", "-N1", "-n3", *SEPNET, *training(corpus, tmp_path), status=1).stderr
    )


def test_each_job_of_a_sweep_gets_its_own_resources(corpus, tmp_path):
    run(*SEPNET, *training(corpus, tmp_path, "--multirun", *SMALL, "trainer.devices=1,2"))
    assert [ranks_that_trained(tmp_path / job) for job in "01"] == [1, 2]
    scripts = [file.read_text() for file in tmp_path.glob(".submitit/*/*submission.sh")]
    assert {re.search(r"ntasks-per-node=(.)", text)[1] for text in scripts} == {"1", "2"} and "gpus" not in scripts[0]


def test_a_sweep_with_devices_left_to_the_job(corpus, tmp_path):
    run(*SEPNET, *training(corpus, tmp_path, "--multirun", *SMALL, "trainer.devices=auto"))
    assert ranks_that_trained(tmp_path / "0") == 1


def test_a_sweep_of_separate(corpus, tmp_path):
    run(*SEPNET, "separate", corpus / "low/test/20.wav", "-o", tmp_path, "--multirun", *SMALL, "model.streams=3")
    assert len(json.loads((tmp_path / "0/20/result.json").read_text())["sources"]) == 3


def test_an_error_on_the_second_rank_reaches_the_user(corpus, tmp_path, monkeypatch, failing_model):
    monkeypatch.setenv("FAULT", "raise ValueError('the true cause')")
    result = run(*SEPNET, *training(corpus, tmp_path, "--multirun", *SMALL, failing_model), status=1)
    assert "on rank 1: ValueError: the true cause" in result.stderr.splitlines()[-1]
    assert not any("completed successfully" in log.read_text() for log in tmp_path.glob(".submitit/*/*.out"))


def test_a_requeued_job_resumes_and_a_cancelled_one_fails(corpus, tmp_path):
    command = *SEPNET, *training(corpus, tmp_path, "--multirun", *SMALL, "trainer.devices=1", "training.epochs=100000")
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as sweep:
        try:
            wait_for((tmp_path / "0" / "resume.ckpt").exists)
            job = next(tmp_path.glob(".submitit/*/*submission.sh")).parent.name
            began = (tmp_path / "0" / "config.yaml").stat().st_mtime_ns
            run("scontrol", "requeue", job)
            wait_for(lambda: run("squeue", "-h", "-j", job, "-o", "%T").stdout.strip() == "PENDING")
            run("scontrol", "update", f"job={job}", "StartTime=now+3")  # Slurm kills a restart within the same second
            stopped = (tmp_path / "0" / "resume.ckpt").stat().st_mtime_ns
            wait_for(lambda: (tmp_path / "0" / "resume.ckpt").stat().st_mtime_ns > stopped)
            assert sweep.poll() is None and (tmp_path / "0" / "config.yaml").stat().st_mtime_ns == began
            run("scancel", job)
            assert "stopped before it had a result" in sweep.communicate(timeout=100)[1] and sweep.returncode == 1
        finally:
            sweep.kill()
