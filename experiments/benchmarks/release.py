"""The slow models beside themselves at an earlier commit. It needs the clone's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.corpora.mixture import Mixture
from sepnet.metrics import assign
from testbed.bench import Bench, Row, measure_outputs
from testbed.manual import ROOT
from testbed.two_microphones import TwoMicrophones

_RELEASED = "9d51582"  # SEPNET_RELEASE names another commit
_MIXTURES = 8
# Separates each file that it is told of, in place, and prints the seconds that the model took.
_WORKER = """
import sys, time, torch, sepnet
model = sepnet.create(sys.argv[1])
for line in sys.stdin:
    audio = torch.load(line.strip())
    start = time.perf_counter()
    sources = sepnet.separate(model, audio, 16000)
    taken = time.perf_counter() - start
    torch.save(sources, line.strip())
    print(taken, flush=True)
"""


def _scenes(bench: Bench) -> dict[tuple[str, str], list[Mixture]]:
    scenes = TwoMicrophones(bench.data, bench.tuning, bench.limit)
    return {
        ("binaural", "two talkers in a room"): scenes.in_simulated_rooms(2, _MIXTURES),
        ("binaural", "three talkers in a room"): scenes.in_simulated_rooms(3, _MIXTURES),
        ("oscillator", "a man and a woman"): scenes.unknown_pair("MF", 2 * _MIXTURES),
        ("oscillator", "speech in noise"): scenes.in_noise(scenes.noises(), 2 * _MIXTURES, 0),
    }


def release(bench: Bench) -> Iterator[Row]:
    """The two take turns at each mixture, twice, and the better time counts."""
    with tempfile.TemporaryDirectory() as folder:
        trees = _check_out(os.environ.get("SEPNET_RELEASE", _RELEASED), Path(folder)), ROOT
        for (name, scene), mixtures in _scenes(bench).items():
            with _start(name, trees[0]) as old, _start(name, trees[1]) as new:
                runs = [[_run(worker, m, Path(folder)) for worker in (old, new) * 2] for m in [mixtures[0], *mixtures]]
            times = torch.tensor([[taken for taken, _ in own] for own in runs[1:]]).view(-1, 2, 2).amin(1).sum(0)
            then, now = (measure_outputs((own[n][1] for own in runs[1:]), mixtures)["si_sdri"]["mean"] for n in (0, 1))
            yield {
                "model": f"`{name}`",
                "scene": scene,
                "times as fast": float(times[0] / times[1]),
                "SI-SDRi then": then,
                "now": now,
            }


def _check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "sepnet", "conf"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "conf").rename(folder / "sepnet" / "conf")
    return folder


def _start(name: str, tree: Path) -> subprocess.Popen[str]:
    """Python looks for sepnet in its working folder first."""
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", _WORKER, name], cwd=tree, stdin=pipe, stdout=pipe, text=True)


def _run(worker: subprocess.Popen[str], mixture: Mixture, folder: Path) -> tuple[float, Tensor]:
    """The seconds, and the estimates in the order of the wanted sources."""
    torch.save(mixture.audio, folder / "sound.pt")
    assert worker.stdout
    print(folder / "sound.pt", file=worker.stdin, flush=True)
    taken, sources = float(worker.stdout.readline()), torch.load(folder / "sound.pt")
    wanted = mixture.references[: mixture.targets]
    sources = torch.cat([sources, mixture.audio.expand(max(0, len(wanted) - len(sources)), -1, -1)])
    return taken, sources[assign(sources, wanted)]
