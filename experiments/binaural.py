"""The experiments of Iwasa et al. on recorded instruments, and talkers between two microphones."""

import itertools
import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.baselines import duet
from experiments.harness import main
from sepnet.data.audio import read_audio, resample
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.scenes.mixing import set_levels
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import tone_bursts
from sepnet.models import View
from sepnet.report.figures import save_figure, views_figure
from testbed.bench import Bench, Row, gain, linked, measure_outputs, percent

_RATE, _LAGS = 48000, (0.5, 0.0, -0.5)
_PRINTED = {"accordion": 88.93, "drum": 89.33, "flute": 93.03, "piano": 53.13, "violin": 79.03, "mean": 80.69}
# The start of each instrument's file name, in alphabetical order of the instruments.
_NOTES = {"different notes": ("E4", "snare", "A5_f", "Fs4", "C5"), "all on C5": ("C5", "snare", "C5_f", "C5", "C5")}


def scene(sounds: Sequence[Tensor], lags_ms: Sequence[float] = _LAGS) -> Tensor:
    """Mono sounds at equal power and at those lags: (2, time)."""
    length = min(_RATE, *map(len, sounds))
    level = set_levels(torch.stack([sound[:length] for sound in sounds]))
    return torch.stack([at_lag(sound, lag, _RATE) for sound, lag in zip(level, lags_ms, strict=False)]).sum(0)


def _notes(bench: Bench, which: str) -> dict[str, Path]:
    corpus = read_corpus(bench.data / "instruments", "train")
    wanted = zip(corpus.items(), _NOTES[which], strict=True)
    return {name: next(file for file in files if file.name.startswith(note)) for (name, files), note in wanted}


def _read(files: Mapping[str, Path]) -> dict[str, Tensor]:
    return {name: read_audio(file, _RATE)[0][0] for name, file in files.items()}


def _taught(bench: Bench, name: str, which: str) -> Any:
    tag = which.replace(" ", "_")
    folder = linked(bench.output / "corpora" / tag, {label: [file] for label, file in _notes(bench, which).items()})
    return bench.trained(f"{name}_{tag}", f"model={name}", data__root=folder)


def table3(bench: Bench) -> Iterator[Row]:
    """The right instrument's share of the firings, in percent, at the true lags; the sounds are those learned."""
    yield {"model": "printed", "sounds": "the paper's", **{name: round(share) for name, share in _PRINTED.items()}}
    for which in _NOTES:
        sounds = _read(_notes(bench, which))
        models = {n: _taught(bench, n, which) for n in ("binaural_paper", "binaural")}
        arrangements = list(itertools.permutations(sounds, 3))
        for name, model in models.items():
            shares = defaultdict(list)
            for names in random.Random(0).sample(arrangements, bench.scenes.count(60)):
                hearing = model.hear(scene([sounds[n] for n in names]))
                votes = model.votes(model.patterns(hearing, torch.tensor(_LAGS) / 1000))
                for label, firings in zip(names, votes, strict=True):
                    shares[label].append(100 * float(firings[model.labels.index(label)] / firings.sum().clamp(min=1)))
            means = {label: fmean(shares[label]) for label in sounds if shares[label]}
            means["mean"] = fmean(means.values())
            yield {"model": f"`{name}`", "sounds": which, **{label: round(mean) for label, mean in means.items()}}


def unheard(bench: Bench) -> Iterator[Row]:
    """Mixtures of one to three test notes, with nothing given. A source that is missed counts as misnamed."""
    model = bench.trained("binaural", "model=binaural", data__root=bench.data / "instruments")
    corpus, chance = read_corpus(bench.data / "instruments", "test"), random.Random(int(bench.tuning))
    for count in (1, 2, 3):
        counted, located, named = [], [], []
        for _ in range(bench.scenes.count(30)):
            files = {name: chance.choice(corpus[name]) for name in chance.sample(list(corpus), count)}
            lags = chance.sample(_LAGS, count)
            result = model.group(scene(list(_read(files).values()), lags)[None])
            found, labels = result.attributes["lag_ms"][0], model.source_labels(result)
            counted.append(len(found) == count)
            for name, lag in zip(files, lags, strict=True):
                error, nearest = (found - lag).abs().min(0)
                located.append(bool(error <= 1 / 24))
                named.append(bool(error < 0.25) and labels[nearest] == name)
        shares = {"counted right": counted, "within a neuron": located, "named right": named}
        yield {"sources": count, **{f"{name} (%)": percent(values) for name, values in shares.items()}}


def counting(bench: Bench) -> Iterator[Row]:
    """Talkers at random lags, at least 0.25 ms apart."""
    model, chance = sepnet.create("binaural"), random.Random(0)
    for count in (1, 2, 3):
        counted, located = [], []
        for mixture in bench.scenes.at_lags([0, 0, 0], 20):
            slots = sorted(chance.sample([0.6, 0.2, -0.2, -0.6], count), reverse=True)
            lags = [slot + chance.uniform(-0.075, 0.075) for slot in slots]
            stereo = sum(at_lag(s[0], lag, 16000) for s, lag in zip(mixture.references, lags, strict=False))
            found = 1000 * model.locate(model.hear(resample(torch.as_tensor(stereo), 16000, _RATE)))
            counted.append(len(found) == count)
            located += [bool((found - lag).abs().min() <= 1 / 24) for lag in lags]
        yield {"talkers": count, "counted right (%)": percent(counted), "within a neuron (%)": percent(located)}


def talkers(bench: Bench) -> Iterator[Row]:
    """SI-SDRi in dB. The network is told nothing; the DUET-style mask is told how many talkers there are."""
    scenes = {
        "two at ±0.5 ms": bench.scenes.at_lags([0.5, -0.5]),
        "three at 0 and ±0.5 ms": bench.scenes.at_lags(_LAGS),
        "two at ±30° around a head": bench.scenes.around_a_head(),
        "the same in noise at 10 dB": bench.scenes.around_a_head(snr=10),
        "the same with a T60 of 0.4 s": bench.scenes.around_a_head(t60=0.4),
    }
    for name, mixtures in scenes.items():
        row = {f"`{model}`": gain(sepnet.create(model), mixtures) for model in ("binaural", "binaural_paper", "oracle")}
        yield {"scene": name, **row, "DUET, told the count": measure_outputs(map(duet, mixtures), mixtures)["si_sdri"]}


def figures(bench: Bench) -> Iterator[Row]:
    """Figs. 6 to 9."""
    model, sounds = (_taught(bench, "binaural_paper", "different notes"), _read(_notes(bench, "different notes")))
    scenes = {
        "Fig. 6a: 500 Hz, 1 kHz and 2 kHz": scene(
            [tone_bursts([hz], [0.05], 0.9, 1, _RATE) for hz in (500, 1000, 2000)]
        ),
        "Fig. 6b: drum, flute and violin": scene([sounds["drum"], sounds["flute"], sounds["violin"]]),
        "Fig. 9: flute and one violin twice": scene([sounds["flute"], sounds["violin"], sounds["violin"]]),
    }
    views = {title: model.views(stereo)["coincidences"] for title, stereo in scenes.items()}
    mixed = model.patterns(model.hear(scenes["Fig. 6b: drum, flute and violin"]), torch.tensor(_LAGS) / 1000)
    for name, pattern in zip(("drum", "flute", "violin"), mixed, strict=True):
        profiles = torch.stack([pattern.mean(1), model.pattern_of(sounds[name][None]).mean(1)])
        bands = torch.arange(1, len(pattern) + 1)
        title = f"Fig. 7: {name} in the mixture (0) and alone (1)"
        views[title] = View(profiles, torch.arange(2), bands, "", "band", as_lines=True)
    views["Fig. 8: weights"] = model.weights_view()
    save_figure(views_figure(views, columns=3), bench.output / "binaural" / "figures.png")
    for title, stereo in scenes.items():
        yield {
            "scene": title,
            "lags found (ms)": ", ".join(f"{1000 * lag:.2f}" for lag in model.locate(model.hear(stereo))),
        }


if __name__ == "__main__":
    main(__doc__, (table3, unheard, counting, talkers, figures), "binaural")
