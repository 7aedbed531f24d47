"""Whole models: real-time factor, growth with length and batch, and commands from start to written file."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.benchmarks.timing import device, seconds
from experiments.fhmm import trained
from experiments.harness import Bench, Row
from sepnet.data.audio import resample, wav_writer
from sepnet.errors import require

_MINUTES = {"masknet": (1, 10, 60), "onsets": (1, 10, 60)}  # the others run 1 and 10


def _models(bench: Bench) -> dict[str, Any]:
    return {
        "fhmm": trained(bench),
        **{name: sepnet.create(name) for name in ("coherence", "oscillator", "binaural", "masknet", "onsets")},
    }


def _speech(bench: Bench, model: Any) -> Tensor:
    """Ten seconds of two talkers at 16 kHz."""
    stereo = torch.cat([mixture.audio for mixture in bench.scenes.at_lags([0.5, -0.5], 6)], 1)[:, :160_000]
    return stereo[: getattr(model, "input_channels", 1)]


def growth(bench: Bench) -> Iterator[Row]:
    for name, model in _models(bench).items():
        long = resample(_speech(bench, model), 16000, model.sample_rate)[None].to(device())
        short, model = long[..., : model.sample_rate], model.to(device())
        times = [seconds(lambda m=model, x=x: m(x), 1, x is short) for x in (short, long, short.expand(10, -1, -1))]  # type: ignore[misc]
        yield {
            "model": name,
            "real-time factor": times[1] / 10,
            "10 x length": times[1] / times[0],
            "10 x batch": times[2] / times[0],
        }


def commands(bench: Bench) -> Iterator[Row]:
    """Wall time and peak memory of the command. `--limit` caps the minutes; SEPNET_MODELS picks models."""
    for name, model in _models(bench).items():
        if name not in os.environ.get("SEPNET_MODELS", name).split(","):
            continue
        for minutes in (m for m in _MINUTES.get(name, (1, 10)) if m <= (bench.limit or m)):
            with tempfile.TemporaryDirectory() as scratch:
                folder, speech = Path(scratch), _speech(Bench(bench.data, bench.output), model)
                sepnet.save(model, folder / "model.ckpt")
                with wav_writer(folder / "long.wav", 16000, len(speech), 0) as file:
                    for _ in range(6 * minutes):
                        file.write(speech.T.numpy())
                command = "segment" if name == "onsets" else "separate"
                arguments = [command, "long.wav", "--checkpoint", "model.ckpt", "progress=false", f"device={device()}"]
                start = time.perf_counter()
                process = subprocess.Popen([sys.executable, "-m", "sepnet", *arguments], cwd=folder)
                _, status, usage = os.wait4(process.pid, 0)
                require(status == 0, f"{command} failed for {name}")
                yield {
                    "model": name,
                    "minutes": minutes,
                    "seconds": time.perf_counter() - start,
                    "peak GB": usage.ru_maxrss / 2**20,
                }
