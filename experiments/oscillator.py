"""Tables 1 and 2 of Rouat and Pichevar, on other recordings than theirs. PESQ is raw P.862."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.harness import main
from sepnet.data.audio import read_audio
from sepnet.data.mixing import Mixture, set_levels
from sepnet.frontend import STFT, PitchGram
from sepnet.models import OscillatorNetwork
from sepnet.models.oscillator.parts import ContinuityDrive, Heard, Image, LevelDrive
from sepnet.neurons import OscillatorClique, OscillatorGrid
from testbed.bench import Bench, Row, gain, measure
from testbed.scenes import INTRUSIONS

_PRINTED = {"tone": 0.403, "siren": 2.14, "ring": 0.86, "white noise": 0.88, "syllables": "2.09 and 0.72"}
_SYLLABLE = 0.35  # seconds


def syllables(bench: Bench, count: int = 8) -> list[Mixture]:
    """The most strongly voiced stretches of a man's and a woman's utterances, at equal power."""
    stft, length = STFT(16000, 0.064, 0.016), round(_SYLLABLE * 16000)
    pitchgram = PitchGram(stft.frequencies, high=400)

    def most_voiced(audio: Tensor) -> Tensor:
        voicing = pitchgram(stft.magnitude(audio[0])).amax(0).unfold(0, length // stft.hop_length + 2, 1).amin(1)
        start = int(voicing.argmax()) * stft.hop_length
        return audio[:, start : start + length] * torch.hann_window(length) ** 0.1

    pairs = list(zip(*bench.scenes.speakers("bdl", "slt").values(), strict=False))[: bench.scenes.count(count)]
    parts = (torch.stack([most_voiced(read_audio(file)[0]) for file in pair]) for pair in pairs)
    return [Mixture(set_levels(part), 16000, ["bdl", "slt"], 2) for part in parts]


def _row(mixtures: list[Mixture], printed: Any) -> Row:
    row = {"printed PESQ": printed, "mixture PESQ": measure(None, mixtures, ["pesq_raw"])["pesq_raw"]}
    for name in ("oscillator", "oscillator_paper", "oracle"):
        scores = measure(sepnet.create(name), mixtures, ["pesq_raw", "si_sdri"])
        row |= {f"{name} PESQ": scores["pesq_raw"], f"{name} SI-SDRi": scores["si_sdri"]}
    return row


def table1(bench: Bench) -> Iterator[Row]:
    for name in INTRUSIONS:
        yield {
            "intrusion": name,
            **_row(bench.scenes.with_intrusion(name), _PRINTED.get(name.removeprefix("recorded "))),
        }
    yield {"intrusion": "syllables", **_row(syllables(bench), _PRINTED["syllables"])}


def table2(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.in_noise([bench.scenes.noise("rock_1"), bench.scenes.noise("rock_2")], count=8)
    yield {"source": "voice", **_row(mixtures, 0.55)}
    music_first = [Mixture(m.references.flip(0), m.sample_rate, m.labels[::-1], 1) for m in mixtures]
    yield {"source": "music", **_row(music_first, 1.724)}


def cue_itself(layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
    return ContinuityDrive.cue_of(image.inputs)


def k_means(layer: OscillatorClique, inputs: Tensor, duration: float, groups: int) -> Tensor:
    """Each frame's inputs replaced by the centres of as many clusters as the layer has groups."""
    centres = torch.linspace(0, 1, groups).expand(len(inputs), -1)
    for _ in range(10):
        members = torch.nn.functional.one_hot((inputs[..., None] - centres[:, None]).abs().argmin(-1), groups)
        centres = ((inputs[..., None] * members).sum(1) + 1e-6 * centres) / (members.sum(1) + 1e-6)
    return (members * centres[:, None]).sum(-1)


class LevelAsCue(ContinuityDrive):
    """The same peaks drive the same layers, but by their level."""

    def cue(self, heard: Heard) -> Tensor:
        return LevelDrive()(heard).amax(-1).T


def with_parts(**parts: Any) -> OscillatorNetwork:
    model = OscillatorNetwork()
    for name, part in parts.items():
        setattr(model, name, part)
    return model


def ablation(bench: Bench) -> Iterator[Row]:
    scenes = {name: bench.scenes.with_intrusion(name, 4) for name in ("tone", "siren", "white noise")}
    whole = OscillatorNetwork()
    models = {
        "whole network": whole,
        "all couplings cut": OscillatorNetwork(first_coupling=0.0, second_coupling=0.0),
        "couplings of layer 1 cut": OscillatorNetwork(first_coupling=0.0),
        "layer 1 bypassed": with_parts(segmentation=cue_itself),
        "k-means for layer 2": with_parts(binding=k_means),
        "k-means for both": with_parts(segmentation=cue_itself, binding=k_means),
        "level in place of the cue": with_parts(drive=LevelAsCue(whole.cam, whole.tracker.pitchgram)),
    }
    for change, model in models.items():
        yield {"change": change, **{name: gain(model, mixtures) for name, mixtures in scenes.items()}}


if __name__ == "__main__":
    main(__doc__, (table1, table2, ablation), "oscillator")
