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
from experiments.harness import main
from sepnet.data.mixing import Mixture
from sepnet.data.spatial import at_lag
from sepnet.evaluation.known_mixture import Trial
from testbed.bench import Bench, Row, gain, measure_outputs
from testbed.scenes import Scenes

_COUNT = 24  # mixtures, where a scene has no set of its own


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
        "coherence_untrained": sepnet.create("coherence_untrained"),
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
        system(mixtures[0])  # loads its kernels
        start = time.perf_counter()
        outputs = [system(mixture) for mixture in mixtures]
        speed = (time.perf_counter() - start) / duration
        yield {
            "system": name,
            **measure_outputs(outputs, mixtures, ("si_sdri", "pesq_raw", "stoi")),
            "real-time factor": speed,
        }


def known_speakers(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.known_pair("bdl", "slt"), {"masknet": masknet.known_model(bench)})


def unknown_speakers(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.unknown_pair("MF"), {"masknet": masknet.unknown_model(bench)})


def tonal_noise(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.with_intrusion("siren", _COUNT), {"masknet": masknet.noise_model(bench)})


def broadband_noise(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.with_intrusion("white noise", _COUNT), {"masknet": masknet.noise_model(bench)})


def recorded_noise(bench: Bench) -> Iterator[Row]:
    return _table(bench, bench.scenes.in_noise(bench.scenes.noises(), 48), {"masknet": masknet.noise_model(bench)})


def two_microphones(bench: Bench) -> Iterator[Row]:
    networks = {
        "binaural": sepnet.create("binaural"),
        "binaural, masks alone": sepnet.create("binaural", spatial=False, precedence=False),
        "masknet": masknet.unknown_model(bench),
    }
    return _table(bench, bench.scenes.around_a_head(_COUNT), networks, {"DUET-style": baselines.duet})


def _apart(mixture: Mixture) -> Mixture:
    placed = [at_lag(sound[0], lag, 16000) for sound, lag in zip(mixture.references, (0.5, -0.5), strict=True)]
    return replace(mixture, references=torch.stack(placed))


def long_recording(bench: Bench) -> Iterator[Row]:
    """SI-SDRi of two minutes with one assignment, against that of its pieces."""
    scenes = replace(bench.scenes, limit=None)
    voices = scenes.known_pair("bdl", "slt", 44)
    cases = {
        "masknet": (masknet.known_model(bench), voices),
        "masknet with no fixed order": (masknet.unordered_model(bench), voices),
        "fhmm": (fhmm.trained(bench), voices),
        "coherence": (sepnet.create("coherence"), voices),
        "coherence_untrained": (sepnet.create("coherence_untrained"), voices),
        "oscillator": (sepnet.create("oscillator"), scenes.with_intrusion("white noise", 28)),
        "binaural, masks alone": (
            sepnet.create("binaural", spatial=False, precedence=False),
            [_apart(mixture) for mixture in voices],
        ),
    }
    for name, (model, pieces) in cases.items():
        whole = replace(pieces[0], references=torch.cat([piece.references for piece in pieces], -1))
        yield {
            "model": name,
            "seconds": whole.references.shape[-1] // 16000,
            "pieces": gain(model, pieces[: bench.scenes.count(len(pieces))]),
            "whole": gain(model, [whole]),
        }


if __name__ == "__main__":
    scenes = known_speakers, unknown_speakers, tonal_noise, broadband_noise, recorded_noise, two_microphones
    main(__doc__, [*scenes, long_recording], "compare")
