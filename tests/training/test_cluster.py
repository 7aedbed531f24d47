import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import submitit
import torch
from hydra import compose, initialize_config_module
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import sepnet
from sepnet.cli.sweeps import _resources, register_resolvers
from sepnet.data.audio import cache, write_audio
from sepnet.runners.configs import command_config
from sepnet.training.lightning_setup import build_trainer


def command(*arguments):
    return [sys.executable, "-m", "sepnet", *map(str, arguments), "progress=false"]


def run(*arguments, status=0):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=400)
    assert result.returncode == status, result.stderr[-2000:]
    return result.stderr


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


TINY = "model=masknet", "model.width=16", "training.steps=2", "training.batch_size=2", "training.segment=0.2"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("open('no such file')", "on rank 1: no such file: No such"),
        ("os.kill(os.getpid(), 9)", "rank 1 was killed by SIGKILL"),
    ],
)
def test_a_rank_that_fails_at_the_start_ends_the_run(corpus, tmp_path, monkeypatch, failing_model, fault, cause):
    monkeypatch.setenv("FAULT", fault)
    assert cause in run("train", "--data", corpus, "-o", tmp_path, "trainer=cpu_ddp", *TINY, failing_model, status=1)


def test_two_nodes_meet_where_the_user_says(corpus, tmp_path):
    meeting = {"MASTER_ADDR": "127.0.0.2", "MASTER_PORT": str(find_free_network_port())}
    words = command(
        "train", "--data", corpus, "-o", tmp_path, "trainer=cpu_ddp", "trainer.num_nodes=2", *TINY, "training.epochs=1"
    )
    nodes = [subprocess.Popen(words, env=os.environ | meeting | {"NODE_RANK": node}) for node in "01"]
    assert [node.wait(300) for node in nodes] == [0, 0] and torch.load(tmp_path / "resume.ckpt")["ranks"] == 4


def test_a_node_that_was_started_by_hand_learns_of_anothers_failure(corpus, tmp_path):
    port = str(find_free_network_port())
    (stale := tmp_path / "failures" / f"port_{port}").mkdir(parents=True)
    (stale / "rank_0.txt").write_text("of an earlier run")
    nodes = [
        subprocess.Popen(
            command(
                "train",
                "--data",
                data,
                "-o",
                tmp_path,
                "trainer=cpu_ddp",
                "trainer.devices=1",
                "trainer.num_nodes=2",
                *TINY,
            ),
            env=os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "NODE_RANK": str(node)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for node, data in enumerate([corpus, tmp_path / "absent"])
    ]
    assert all("on rank 1" in node.communicate(timeout=200)[1] and node.returncode for node in nodes)


def test_local_jobs_share_the_gpus_and_a_terminated_one_fails(corpus, tmp_path, monkeypatch):
    (tmp_path / "spy.py").write_text(
        "import os\nfrom sepnet.models import MaskNet\n"
        f"open(f'{tmp_path}/gpu_{{os.environ[\"CUDA_VISIBLE_DEVICES\"]}}', 'w').close()\n"
        "if os.environ['CUDA_VISIBLE_DEVICES'] == '95':\n    MaskNet.estimate = lambda *_: os.kill(os.getpid(), 15)\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "93,95")  # no machine has them, so the jobs run on the CPU
    sweep = "--multirun", "hydra/launcher=local", "seed=0,1", "model._target_=spy.MaskNet", "training.epochs=1"
    printed = run("train", "--data", corpus, "-o", tmp_path, *TINY, *sweep, status=1)
    assert sorted(path.name for path in tmp_path.glob("gpu_*")) == ["gpu_93", "gpu_95"]
    assert (
        "job 1: it was stopped" in printed and "1 of 2 jobs failed" in printed and (tmp_path / "0/model.ckpt").exists()
    )


def test_auto_never_takes_a_device_without_float64(cli_error, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True))
    assert build_trainer(command_config("train", output=tmp_path)).strategy.root_device.type != "mps"
    assert "needs float64" in cli_error("train", "--data", corpus, "-o", tmp_path, "trainer.accelerator=mps")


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
    assert sys.platform != "linux" or len(list((tmp_path / "cache").rglob("*._forward_*.nbc"))) == 1


@pytest.mark.parametrize(
    ("devices", "tasks", "gpus"), [(4, 4, 4), ("auto", 1, 1), (-1, 1, 1), ("[0,1]", 2, 2), ("[1,3]", 2, 4)]
)
def test_slurm_is_asked_for_what_any_form_of_devices_needs(devices, tasks, gpus):
    register_resolvers()
    with initialize_config_module("sepnet.conf", version_base="1.3"):
        config = compose("train", ["hydra/launcher=slurm", f"trainer.devices={devices}"], return_hydra_config=True)
    assert (config.hydra.launcher.tasks_per_node, config.hydra.launcher.gpus_per_node) == (tasks, gpus)


@pytest.mark.parametrize(
    ("overrides", "cores"),
    [
        ([], 4),
        (["data.workers=8"], 9),
        (["data.workers=8", "trainer.devices=auto", "hydra.launcher.gpus_per_node=4"], 36),
    ],
)
def test_slurm_is_asked_for_a_core_for_each_worker(overrides, cores):
    register_resolvers()
    with initialize_config_module("sepnet.conf", version_base="1.3"):
        config = compose("train", ["hydra/launcher=slurm", *overrides], return_hydra_config=True)
    launcher = SimpleNamespace(params=dict.fromkeys(["cpus_per_task", "gpus_per_node"]))
    assert _resources(config, launcher)["cpus_per_task"] == cores


def test_a_loaders_workers_share_one_caches_memory(corpus, monkeypatch):
    monkeypatch.setattr(cache, "_CACHE_BYTES", 400_000)
    monkeypatch.setattr(cache, "get_worker_info", lambda: SimpleNamespace(num_workers=4))
    sounds = cache.SoundCache(16000)
    assert all(len(sounds[file]) == 24000 for file in (corpus / "low" / "train").iterdir())
    assert 0 < sum(sound.nbytes for sound in sounds.sounds.values()) <= 100_000
