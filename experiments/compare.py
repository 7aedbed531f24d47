"""The one-microphone separators on the same mixtures, beside the mixture, the oracle and outside rivals."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments import baselines, fhmm, masknet
from experiments.harness import main
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.spatial import at_lag
from sepnet.evaluation.known_mixture import Trial
from sepnet.store.registry import model_names
from testbed.bench import Bench, Row, gain, measure_outputs
from testbed.scenes import Scenes

_COUNT = 24  # mixtures, where a scene has no set of its own
_SCORES = {"si_sdri": "SI-SDRi (dB)", "pesq_raw": "PESQ", "stoi": "STOI"}


System = Callable[[Mixture], Tensor]


def _ours(**models: Any) -> dict[str, System]:
    return {name: partial(_estimates, model) for name, model in models.items()}


def _estimates(model: Any, mixture: Mixture) -> Tensor:
    return Trial(model, mixture).estimates()


def _table(
    mixtures: list[Mixture], trained: Callable[[], dict[str, System]], rivals: dict[str, System]
) -> Iterator[Row]:
    """`trained` makes the systems that learn for this scene, all from the same data. SEPNET_SYSTEMS picks rows."""
    systems: dict[str, System] = {
        "mixture": lambda mixture: mixture.audio.expand(mixture.targets, -1, -1),
        **_ours(oracle=sepnet.create("oracle")),
        **_ours(**{name: sepnet.create(name) for name in ("coherence", "coherence_untrained", "oscillator")}),
        **rivals,
    }
    wanted = set(filter(None, os.environ.get("SEPNET_SYSTEMS", "").split(",")))
    if not wanted or wanted - set(systems):
        systems |= trained()
    for name, system in systems.items():
        if not wanted or name in wanted:
            scores = measure_outputs(map(system, mixtures), mixtures, list(_SCORES))
            shown = f"`{name}`" if name in model_names() else name
            yield {"system": shown, **{title: scores[key] for key, title in _SCORES.items()}}


def known_speakers(bench: Bench) -> Iterator[Row]:
    def trained() -> dict[str, System]:
        nmf = baselines.SupervisedNMF(list(Scenes(bench.data, tuning=True).speakers("bdl", "slt").values()))
        networks = {"masknet": masknet.known_model(bench), "Conv-TasNet": masknet.tasnet_model(bench)}
        return {**_ours(fhmm=fhmm.trained(bench), **networks), "non-negative matrix factorisation": nmf}

    return _table(bench.scenes.known_pair("bdl", "slt"), trained, {})


def unknown_speakers(bench: Bench) -> Iterator[Row]:
    return _table(bench.scenes.unknown_pair("MF"), lambda: _ours(masknet=masknet.unknown_model(bench)), {})


def _in_noise(bench: Bench, mixtures: list[Mixture]) -> Iterator[Row]:
    return _table(mixtures, lambda: _ours(masknet=masknet.noise_model(bench)), dict(baselines.DENOISERS))


def tonal_noise(bench: Bench) -> Iterator[Row]:
    return _in_noise(bench, bench.scenes.with_intrusion("siren", _COUNT))


def broadband_noise(bench: Bench) -> Iterator[Row]:
    return _in_noise(bench, bench.scenes.with_intrusion("white noise", _COUNT))


def recorded_noise(bench: Bench) -> Iterator[Row]:
    return _in_noise(bench, bench.scenes.in_noise(bench.scenes.noises(), 48))


def _apart(mixture: Mixture) -> Mixture:
    placed = [at_lag(sound[0], lag, 16000) for sound, lag in zip(mixture.references, (0.5, -0.5), strict=True)]
    return replace(mixture, references=torch.stack(placed))


def long_recording(bench: Bench) -> Iterator[Row]:
    """SI-SDRi of two minutes with one assignment, against that of its pieces."""
    scenes = replace(bench.scenes, limit=None)
    voices = scenes.known_pair("bdl", "slt", 44)
    cases = {
        "`masknet`": (masknet.known_model(bench), voices),
        "`masknet`, with no fixed order, trained for 90 s": (masknet.unordered_model(bench), voices),
        "`fhmm`": (fhmm.trained(bench), voices),
        "`coherence`": (sepnet.create("coherence"), voices),
        "`coherence_untrained`": (sepnet.create("coherence_untrained"), voices),
        "`oscillator`": (sepnet.create("oscillator"), scenes.with_intrusion("white noise", 28)),
        "`binaural`, masks alone": (
            sepnet.create("binaural", spatial=False, precedence=False, level_difference=False),
            [_apart(mixture) for mixture in voices],
        ),
    }
    for name, (model, pieces) in cases.items():
        whole = replace(pieces[0], references=torch.cat([piece.references for piece in pieces], -1))
        yield {
            "model": name,
            "pieces": gain(model, pieces[: bench.scenes.count(len(pieces))]),
            "whole": gain(model, [whole]),
        }


if __name__ == "__main__":
    scenes = known_speakers, unknown_speakers, tonal_noise, broadband_noise, recorded_noise
    main(__doc__, [*scenes, long_recording], "compare")
