"""Whole models: real-time factor, growth with length and batch, and commands from start to written file."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.benchmarks.timing import device, seconds
from sepnet.data.audio import resample, wav_writer
from sepnet.models import Separator
from testbed.bench import Bench, Row, trained

_SLOWER = ("oscillator", "binaural")  # these are spared the hour
# A child's peak memory starts from its parent's, so a small process stands between this one and the command.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "sepnet", *sys.argv[1:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
"""


def _models(bench: Bench) -> dict[str, Any]:
    return {
        "fhmm": trained(bench),
        **{
            name: sepnet.create(name)
            for name in ("coherence", "coherence_untrained", "oscillator", "binaural", "masknet", "onsets")
        },
    }


def _speech(bench: Bench, model: Any) -> Tensor:
    """Ten seconds of two talkers at 16 kHz."""
    stereo = torch.cat([mixture.audio for mixture in bench.scenes.at_lags([0.5, -0.5], 6)], 1)[:, :160_000]
    return stereo[: getattr(model, "input_channels", 1)]


def growth(bench: Bench) -> Iterator[Row]:
    for name, model in _models(bench).items():
        long = resample(_speech(bench, model), 16000, model.sample_rate)[None].to(device())
        short, model = long[..., : model.sample_rate], model.to(device())
        times = [seconds(partial(model, x), 2) for x in (short, long, short.expand(10, -1, -1))]
        yield {
            "model": f"`{name}`",
            "real-time factor": f"{times[1] / 10:.3f}",
            "10 x length": times[1] / times[0],
            "10 x batch": times[2] / times[0],
        }


def commands(bench: Bench) -> Iterator[Row]:
    """Wall time and peak memory of the command. `--limit` caps the minutes."""
    for name, model in _models(bench).items():
        speech = _speech(Bench(bench.data, bench.output), model)
        _command(model, speech[:, :16000], 1)  # fills the kernel cache
        wall, peak = _command(model, speech[:, :48000], 1)
        row = {"model": f"`{name}`", "3 s": f"{wall:.1f} s, {peak:.2f} GB"}
        for minutes in (1, 10) if name in _SLOWER else (1, 10, 60):
            if minutes <= (bench.limit or minutes):
                wall, peak = _command(model, speech, 6 * minutes)
                row[f"{minutes} min"] = f"{wall:.1f} s, {peak:.2f} GB"
        yield row


def _command(model: Any, sound: Tensor, repeats: int) -> tuple[float, float]:
    """Seconds and GB."""
    with tempfile.TemporaryDirectory() as folder:
        sepnet.save(model, Path(folder) / "model.ckpt")
        with wav_writer(Path(folder) / "long.wav", 16000, len(sound), repeats * sound.shape[1]) as file:
            for _ in range(repeats):
                file.write(sound.T.numpy())
        command = "separate" if isinstance(model, Separator) else "segment"
        arguments = command, "long.wav", "--checkpoint", "model.ckpt", "progress=false", f"device={device()}"
        wall, peak = subprocess.check_output([sys.executable, "-c", _MEASURE, *arguments], cwd=folder).split()[-2:]
    return float(wall), float(peak)
