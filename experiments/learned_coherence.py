"""The default model on talkers and noises that it has not heard. Figures are SI-SDRi in dB unless named.

`SEPNET_CHECKPOINT` tries other weights than those that ship. The part `brief_training` trains, on the folder in
`SEPNET_TRAINING`, for `SEPNET_STEPS` steps a model; a step takes the same time with either head.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.coherence import pitch_range_of
from experiments.harness import main
from sepnet.data.audio import find_audio, read_audio, resample
from sepnet.data.corpora.from_config import training_corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.labels.anchors import Anchor
from sepnet.frontend.level import downmix
from sepnet.metrics import assign, si_sdr, summarise
from sepnet.models.coherence.factor_pca import FactorPCA
from sepnet.runners import train
from sepnet.runners.configs import command_config
from sepnet.store.run_config import build_model
from sepnet.training.learned_features import FeatureLearner
from testbed.bench import Bench, Row, gain, measure_outputs, percent
from testbed.strangers import RATE, Strangers


def default(**settings: Any) -> Any:
    checkpoint = os.environ.get("SEPNET_CHECKPOINT")
    return sepnet.load(checkpoint, **settings) if checkpoint else sepnet.create("coherence", **settings)


def _strangers(bench: Bench) -> Strangers:
    return Strangers(bench.data, bench.tuning, bench.limit)


def _at_8_khz(mixture: Mixture) -> Mixture:
    return replace(mixture, references=resample(mixture.references, RATE, 8000), sample_rate=8000)


def talkers(bench: Bench) -> Iterator[Row]:
    scenes = _strangers(bench)
    for name, streams, make in (
        ("a man and a woman", 2, scenes.unknown_pair),
        ("a man and a woman, 300 to 3,400 Hz", 2, scenes.telephone),
        ("a man and a woman at 8 kHz", 2, lambda: [_at_8_khz(mixture) for mixture in scenes.unknown_pair()]),
        ("two of one sex", 2, scenes.same_sex),
        ("two of one sex at 8 kHz", 2, lambda: [_at_8_khz(mixture) for mixture in scenes.same_sex()]),
        ("three talkers", 3, lambda: scenes.crowd(3)),
        ("three talkers at 8 kHz", 3, lambda: [_at_8_khz(mixture) for mixture in scenes.crowd(3)]),
        ("the six pairs of `speech/`", 2, scenes.six_pairs),
        ("the six pairs at 8 kHz", 2, lambda: [_at_8_khz(mixture) for mixture in scenes.six_pairs()]),
        ("alternating tones", 2, scenes.alternating_tones),
    ):
        mixtures = make()
        systems = {"`coherence`": default(streams=streams), "ideal binary mask": sepnet.create("oracle")}
        yield {"scene": name, **{system: gain(model, mixtures) for system, model in systems.items()}}


def counting(bench: Bench) -> Iterator[Row]:
    model = default(streams="auto")
    for count in (1, 2, 3):
        mixtures = _strangers(bench).crowd(count)
        found = [len({turn.talker for turn in sepnet.diarize(model, mixture.audio, RATE)}) for mixture in mixtures]
        yield {"talkers": count, **{f"found {n} (%)": percent(own == n for own in found) for n in range(1, 5)}}


def alone(bench: Bench) -> Iterator[Row]:
    """SI-SDR is held to 40 dB here: left whole, a voice would score 120."""
    model, clips = default(), _strangers(bench).crowd(1)
    scores = torch.stack([si_sdr(sepnet.separate(model, m.audio, RATE)[0, 0], m.audio[0]) for m in clips])
    yield {
        "scene": "a clean voice alone",
        "SI-SDR": summarise(scores.clamp(max=40).tolist()),
        "over 25 dB (%)": percent((scores > 25).tolist()),
    }


def no_speech(bench: Bench) -> Iterator[Row]:
    """The first 10 s of each noise but babble, and of each piece of music and drumming."""
    model = default()
    for name, folders in ("noises", ["noise"]), ("drums and music", ["onsets/drums", "onsets/music"]):
        files = [file for folder in folders for file in find_audio(bench.data / folder) if "babble" not in file.name]
        clips = [read_audio(file, RATE)[0][:, : 10 * RATE] for file in files]
        found = percent(bool(sepnet.diarize(model, clip, RATE)) for clip in clips)
        yield {"with no speech": name, "clips": len(clips), "taken for a talker (%)": found}


def attention(bench: Bench) -> Iterator[Row]:
    """The wanted talker is one of two of the same sex, and must come first."""
    scenes, outcomes = _strangers(bench).with_samples(), defaultdict(list)
    plain, remembering = default(), default()
    for mixture, sample in scenes:
        remembering.remember(plain.template(sample))
        anchor = Anchor.envelope(mixture.references[0], RATE).aligned(mixture.audio.shape[1], RATE)
        outcomes["nothing"].append(sepnet.separate(plain, mixture.audio, RATE))
        outcomes["5 s of their voice"].append(sepnet.separate(remembering, mixture.audio, RATE))
        outcomes["their envelope"].append(sepnet.separate(plain, mixture.audio, RATE, anchor=anchor))
        outcomes["their range of pitch"].append(
            sepnet.separate(default(pitch_range=pitch_range_of(sample)), mixture.audio, RATE)
        )
    mixtures = [mixture for mixture, _ in scenes]
    for given, outputs in outcomes.items():
        right = [
            assign(sources, mixture.references)[0] == 0 for sources, mixture in zip(outputs, mixtures, strict=True)
        ]
        yield {
            "given": given,
            "right talker first (%)": percent(right),
            "first output": measure_outputs((s[:1] for s in outputs), mixtures)["si_sdri"],
        }


class MaskHead(FactorPCA):
    """No fit: feature k is the logit of output k, as in a network that is trained permutation-invariantly."""

    def forward(self, columns: Tensor, units: Tensor) -> Tensor:
        return torch.eye(*units.shape[1:], device=units.device).expand_as(units)


def train_briefly(bench: Bench, head: str) -> Path:
    """The recipe from scratch, cut short, with the `auto-encoder` or a `mask head`."""
    folder, root = bench.output / "models" / head.replace(" ", "_"), Path(os.environ["SEPNET_TRAINING"])
    if not (folder / "training.json").exists():
        paths = {
            f"data__{key}": root / name for key, name in (("root", "speech"), ("noise", "noise"), ("rooms", "rooms"))
        }
        brief = (
            f"training.steps={os.environ.get('SEPNET_STEPS', 500)}",
            "training.epochs=1",
            "training.validation_batches=1",
        )
        config = command_config(
            "train", "experiment=coherence_features", *brief, output=folder, progress=False, **paths
        )
        model: Any = build_model(config)
        learner = FeatureLearner(model, training_corpus(config.data), config)
        if head == "mask head":
            model.autoencoder, learner.loss_weights["coincidence"] = MaskHead(), 0.0
        train.fit(learner, config)
    return folder / "model.ckpt"


@torch.no_grad()
def _told_the_count(model: Any, mixture: Mixture) -> Tensor:
    """With a unit for each source, since a mask head cannot count."""
    cells = model.channels(downmix(mixture.audio[None]))
    columns = cells.columns(cells.draw(cells.weights(cells.foreground(cells.has_speech()))))
    units = model.autoencoder(columns, model.autoencoder.start(columns, mixture.targets))
    masks = model.channels.to_bins(cells.output_weights(units).softmax(2))
    sources = model.resynthesise(mixture.audio[None], masks)[0]
    return sources[assign(sources, mixture.references)]


class KMeans(FactorPCA):
    """Spherical k-means from the same start, in place of the auto-encoder."""

    def forward(self, columns: Tensor, units: Tensor) -> Tensor:
        for _ in range(10):
            members = torch.nn.functional.one_hot((columns @ units.mT).argmax(-1), units.shape[1]).to(columns)
            units = torch.nn.functional.normalize(members.mT @ columns + 1e-6 * units, dim=-1)
        return units


def _with_fit(model: Any, autoencoder: FactorPCA) -> Any:
    model.autoencoder = autoencoder
    return model


def _told_the_counts(bench: Bench, models: dict[str, Any]) -> Iterator[Row]:
    scenes = _strangers(bench)
    conditions = {"man and woman": scenes.unknown_pair(), "one sex": scenes.same_sex(), "three": scenes.crowd(3)}
    for name, model in models.items():
        outputs = {scene: [_told_the_count(model, m) for m in mixtures] for scene, mixtures in conditions.items()}
        yield {"told the count": name, **{s: measure_outputs(outputs[s], conditions[s])["si_sdri"] for s in conditions}}


def ablation(bench: Bench) -> Iterator[Row]:
    models = {
        "the auto-encoder": default(),
        "spherical k-means": _with_fit(default(), KMeans()),
        "bypassed: the starting attractors": default(iterations=0),
    }
    return _told_the_counts(bench, models)


def brief_training(bench: Bench) -> Iterator[Row]:
    models = {
        "auto-encoder": sepnet.load(train_briefly(bench, "auto-encoder")),
        "mask head": _with_fit(sepnet.load(train_briefly(bench, "mask head")), MaskHead()),
    }
    return _told_the_counts(bench, models)


if __name__ == "__main__":
    main(__doc__, (talkers, counting, alone, no_speech, attention, ablation, brief_training), "learned_coherence")
