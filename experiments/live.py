"""Live separation beside the separation of whole files. Figures are SI-SDRi in dB unless named.

`SEPNET_CHECKPOINT` tries other weights than those that ship. Run the part `speed` on an idle machine.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.baselines import deep_filter_net
from experiments.harness import main
from experiments.learned_coherence import default
from sepnet.data.audio import resample
from sepnet.data.corpora.mixture import Mixture
from sepnet.metrics import assign
from testbed.bench import Bench, Row, measure_outputs, percent, trained
from testbed.dialogues import RATE, dialogues
from testbed.strangers import Strangers

_LATENCIES = (0.064, 0.128, 0.2, 0.5, 1.0)  # seconds
_PAIRS, _CLIPS, _DIALOGUES = 100, 108, 42
_SNR = 5  # dB

System = Callable[[Any, Tensor], Tensor]


def _live(model: Any, audio: Tensor, latency: float = 0.2) -> Tensor:
    stream = sepnet.stream(model, RATE, latency)
    return torch.cat([stream.feed(audio), stream.flush()], -1)


def _whole(model: Any, audio: Tensor) -> Tensor:
    return sepnet.separate(model, audio, RATE)


def _gain(system: System, model: Any, mixtures: Sequence[Mixture]) -> Row:
    """Two talkers are assigned once for the whole clip, and a talker in noise must come first."""

    def estimates(mixture: Mixture) -> Tensor:
        sources = system(model, mixture.audio)
        return sources[assign(sources, mixture.references)] if mixture.targets > 1 else sources[:1]

    return measure_outputs(map(estimates, mixtures), mixtures)["si_sdri"]


def _scenes(bench: Bench) -> Strangers:
    return Strangers(bench.data, bench.tuning, bench.limit)


def latency(bench: Bench) -> Iterator[Row]:
    scenes, model = _scenes(bench), default()
    sets = {
        "a man and a woman": scenes.unknown_pair("MF", _PAIRS),
        "one sex": scenes.same_sex(_PAIRS),
        "speech in noise": (noisy := scenes.in_noise(scenes.noises(), _CLIPS, _SNR)),
    }
    systems: dict[str, System] = {
        f"{1000 * sepnet.stream(model, RATE, wanted).latency:.0f} ms": partial(_live, latency=wanted)
        for wanted in _LATENCIES
    }
    for name, system in (systems | {"whole file": _whole}).items():
        yield {"latency": name, **{scene: _gain(system, model, mixtures) for scene, mixtures in sets.items()}}
    yield {
        "latency": "DeepFilterNet3, 40 ms",
        "speech in noise": measure_outputs(map(deep_filter_net, noisy), noisy)["si_sdri"],
    }


def dialogue(bench: Bench) -> Iterator[Row]:
    """The percentage of the one-talker time that is in the right output."""
    scenes = _scenes(bench)
    talks = list(dialogues(scenes.everyone(), scenes.count(_DIALOGUES)))
    cases = {
        "two talkers, `streams=2`": (default(), [talk for talk in talks if len(talk.speaking) == 2]),
        "two to four, `streams=auto`": (default(streams="auto"), talks),
    }
    systems: dict[str, System] = {"192 ms": _live, "992 ms": partial(_live, latency=1.0), "whole file": _whole}
    for name, system in systems.items():
        shares = {
            case: percent(talk.in_right_file(system(model, talk.audio)) for talk in own)
            for case, (model, own) in cases.items()
        }
        yield {"latency": name, **shares}


def _pace(model: Any, audio: Tensor, rate: int, latency: float) -> Row:
    stream = sepnet.stream(model, rate, latency)
    stream.feed(audio[:, :0])
    times = []
    for block in resample(audio, RATE, rate).split(rate // 100, 1):
        start = time.perf_counter()
        if stream.feed(block).shape[-1]:
            times.append(time.perf_counter() - start)
    return {
        "latency (ms)": round(1000 * stream.latency),
        "real-time factor": fmean(times) / stream.step,
        "steps in time (%)": f"{100 * fmean(taken < stream.step for taken in times):.1f}",
    }


def speed(bench: Bench) -> Iterator[Row]:
    """On one core, for a minute of two talkers at once, in blocks of 10 ms."""
    torch.set_num_threads(1)
    stereo = torch.cat(
        [mixture.audio for mixture in Bench(bench.data, bench.output).scenes.at_lags([0.5, -0.5], 24)], 1
    )
    mono = (stereo := stereo[:, : 60 * RATE])[:1]
    for rate, wanted in [(RATE, 0.064), (RATE, 0.2), (48000, 0.2), (RATE, 1.0)]:
        yield {"model": "`coherence`", "rate (kHz)": rate // 1000, **_pace(default(), mono, rate, wanted)}
    others = {name: sepnet.create(name) for name in ("oscillator_learned", "coherence_untrained", "oscillator")}
    for name, model in (others | {"fhmm": trained(bench), "binaural": sepnet.create("binaural")}).items():
        sound = stereo[: model.input_channels, : 20 * RATE]
        yield {"model": f"`{name}`", "rate (kHz)": RATE // 1000, **_pace(model, sound, RATE, 0.2)}


if __name__ == "__main__":
    main(__doc__, (latency, dialogue, speed), "live")
