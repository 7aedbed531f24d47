"""Tables 1 and 2 of Rouat and Pichevar, on other recordings than theirs. PESQ is raw P.862."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.harness import main
from sepnet.data.corpora.mixture import Mixture
from sepnet.models import OscillatorNetwork
from sepnet.models.oscillator.parts import ActivityProduct, ContinuityDrive, Heard, Image
from sepnet.neurons import OscillatorClique, OscillatorGrid
from sepnet.report.tables import format_cell
from testbed.bench import Bench, Row, gain, measure
from testbed.paper_oscillator import SETTINGS
from testbed.scenes import INTRUSIONS, syllables

_PRINTED = {"tone": 0.403, "siren": 2.14, "ring": 0.86, "white noise": 0.88, "syllables": "2.09 (man), 0.72 (woman)"}
_FORTY_DB = 4.6  # natural log units
_USUAL_ACTIVITY = 0.3


def _row(mixtures: list[Mixture], printed: Any, kind: str = "white noise") -> Row:
    """Each model's SI-SDRi and PESQ."""
    row: Row = {}
    for name in ("oscillator", "oscillator_paper", "oracle"):
        model = sepnet.create(name, **(SETTINGS[kind] if name == "oscillator_paper" else {}))
        scores = measure(model, mixtures, ["pesq_raw", "si_sdri"])
        row[f"`{name}`"] = f"{format_cell(scores['si_sdri'])}, {scores['pesq_raw']['mean']:.2f}"
    untouched = measure(None, mixtures, ["pesq_raw"])["pesq_raw"]["mean"]
    return row | {"the mixture's PESQ": untouched, "printed PESQ": printed}


def table1(bench: Bench) -> Iterator[Row]:
    for name in INTRUSIONS:
        kind = name.removeprefix("recorded ")
        printed = _PRINTED[kind] if name == kind else None
        yield {"intrusion": name, **_row(bench.scenes.with_intrusion(name), printed, kind)}
    yield {"intrusion": "two syllables", **_row(syllables(bench.scenes), _PRINTED["syllables"], "syllables")}


def table2(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.in_noise([bench.scenes.noise("rock_1"), bench.scenes.noise("rock_2")], count=8)
    yield {"intrusion": "rock music", **_row(mixtures, 0.55)}


def cue_itself(layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
    return ContinuityDrive.cue_of(image.inputs)


def k_means(layer: OscillatorClique, inputs: Tensor, image: Image | None, duration: float, groups: int) -> Tensor:
    """Each frame's inputs replaced by the centres of as many clusters as the layer has groups."""
    centres = torch.linspace(0, 1, groups).expand(len(inputs), -1)
    for _ in range(10):
        members = torch.nn.functional.one_hot((inputs[..., None] - centres[:, None]).abs().argmin(-1), groups)
        centres = ((inputs[..., None] * members).sum(1) + 1e-6 * centres) / (members.sum(1) + 1e-6)
    return (members * centres[:, None]).sum(-1)


def unbound(layer: OscillatorClique, inputs: Tensor, image: Image | None, duration: float, groups: int) -> Tensor:
    return inputs


class LevelAsCue(ContinuityDrive):
    """The same peaks drive the same layers, but by their level."""

    def cue(self, heard: Heard) -> Tensor:
        return (1 + (heard.logs - heard.logs.max()) / _FORTY_DB).relu().amax(-1).T


def with_parts(**parts: Any) -> OscillatorNetwork:
    model: Any = sepnet.create("oscillator")
    for name, part in parts.items():
        setattr(model, name, part)
    return model


def ablation(bench: Bench) -> Iterator[Row]:
    scenes = {name: bench.scenes.with_intrusion(name, 4) for name in ("tone", "siren", "white noise")}
    whole = with_parts()
    models = {
        "whole network": whole,
        "layer 1 bypassed": with_parts(segmentation=cue_itself),
        "layer 2 bypassed": with_parts(binding=unbound),
        "both bypassed": with_parts(segmentation=cue_itself, binding=unbound),
        "k-means for layer 2": with_parts(binding=k_means),
        "level in place of the cue": with_parts(drive=LevelAsCue(whole.cam, whole.tracker.pitchgram)),
    }
    for change, model in models.items():
        yield {"change": change, **{name: gain(model, mixtures) for name, mixtures in scenes.items()}}


def layers(bench: Bench) -> Iterator[Row]:
    """Where the paper's layers might earn their place."""
    scenes = {name: bench.scenes.with_intrusion(name, 8) for name in ("siren", "white noise")}
    scenes["syllables"] = syllables(bench.scenes)
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "layer 1 bypassed": {},
        "layer 2 bypassed": {},
        "layer 2 uncoupled": {"second_coupling": 0.0},
        "layer 1 coupled eight times as strongly": {"first_coupling": 2.0, "first_duration": 130.0},
        "no global controllers": {"inhibition": 0.0},
        "another seed": {"seed": 1},
    }
    for change, settings in changes.items():
        row: Row = {"change": change}
        for name, mixtures in scenes.items():
            model: Any = sepnet.create("oscillator_paper", **SETTINGS[name] | settings)
            if change == "layer 1 bypassed":
                model.segmentation = partial(_as_if_firing, model.segmentation)
            if change == "layer 2 bypassed":
                model.binding = unbound
            row[name] = gain(model, mixtures)
        yield row


def _as_if_firing(synapses: ActivityProduct, layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
    return synapses.of_activity(_USUAL_ACTIVITY * (image.inputs > 0), image.is_cam)


if __name__ == "__main__":
    main(__doc__, (table1, table2, ablation, layers), "oscillator")
