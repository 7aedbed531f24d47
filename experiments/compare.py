"""Every separator on the same mixtures, beside the mixture, the oracles and outside baselines."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments import baselines, fhmm, masknet
from experiments.harness import Bench, Row, gain, main, measure_outputs
from experiments.scenes import Scenes
from sepnet.data.mixing import Mixture
from sepnet.data.spatial import at_lag
from sepnet.runners.trial import Trial

_COUNT = 12


@cache
def _nmf(data: Path) -> baselines.SupervisedNMF:
    return baselines.SupervisedNMF(list(Scenes(data, tuning=True).speakers("bdl", "slt").values()))


def _table(
    bench: Bench, mixtures: list[Mixture], networks: dict[str, Any], extra: dict[str, Any] | None = None
) -> Iterator[Row]:
    """fhmm, NMF and Conv-TasNet know bdl and slt alone, so elsewhere they show what a mismatch costs."""
    models = {
        "oracle, binary": sepnet.create("oracle"),
        "oracle, ratio": sepnet.create("oracle", mask="ratio"),
        **networks,
        "fhmm": fhmm.trained(bench),
        "coherence": sepnet.create("coherence"),
        "oscillator": sepnet.create("oscillator"),
        "Conv-TasNet": masknet.tasnet_model(bench),
    }
    systems: dict[str, Callable[[Mixture], Tensor]] = {
        "mixture": lambda mixture: mixture.audio.expand(mixture.targets, -1, -1),
        **{name: lambda mixture, model=model: Trial(model, mixture).estimates() for name, model in models.items()},  # type: ignore[misc]
        "supervised NMF": _nmf(bench.data),
        **(extra or {}),
    }
    duration = sum(mixture.references.shape[-1] / mixture.sample_rate for mixture in mixtures)
    for name, system in systems.items():
        start = time.perf_counter()
        outputs = [system(mixture) for mixture in mixtures]
        speed = (time.perf_counter() - start) / duration
        yield {
            "system": name,
            **measure_outputs(outputs, mixtures, ("si_sdri", "pesq_raw", "stoi")),
            "real-time factor": speed,
        }


def known_speakers(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.known_pair("bdl", "slt", _COUNT), {"masknet": masknet.known_model(bench)})


def unknown_speakers(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.unknown_pair("MF", _COUNT), {"masknet": masknet.unknown_model(bench)})


def tonal_noise(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.with_intrusion("siren", _COUNT), {"masknet": masknet.noise_model(bench)})


def broadband_noise(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.with_intrusion("white noise", _COUNT), {"masknet": masknet.noise_model(bench)})


def two_microphones(bench: Bench) -> Iterator[Row]:
    networks = {"binaural": sepnet.create("binaural"), "masknet": masknet.unknown_model(bench)}
    return _table(bench, bench.scenes.around_a_head(_COUNT), networks, {"DUET-style": baselines.duet})


def long_recording(bench: Bench) -> Iterator[Row]:
    """SI-SDRi of two minutes with one assignment, against that of its pieces."""
    scenes = replace(bench.scenes, limit=None)
    pieces = scenes.known_pair("bdl", "slt", 44)
    stereo = [
        replace(
            m,
            references=torch.stack(
                [at_lag(r[0], lag, 16000) for r, lag in zip(m.references, (0.5, -0.5), strict=True)]
            ),
        )
        for m in pieces
    ]
    models = {
        "masknet": masknet.known_model(bench),
        "fhmm": fhmm.trained(bench),
        **{n: sepnet.create(n) for n in ("coherence", "binaural")},
    }
    for name, model in models.items():
        short = stereo if name == "binaural" else pieces
        whole = replace(short[0], references=torch.cat([piece.references for piece in short], -1))
        yield {
            "model": name,
            "pieces": gain(model, short[:: len(short) // bench.scenes.count(len(short))]),
            "whole": gain(model, [whole]),
        }


if __name__ == "__main__":
    parts = known_speakers, unknown_speakers, tonal_noise, broadband_noise, two_microphones, long_recording
    main(__doc__, {part.__name__: part for part in parts}, "compare")
