"""The factorial-max HMM on known speakers. Figures are SI-SDRi in dB."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Any

import sepnet
from experiments.harness import main
from testbed.bench import Bench, Row, changed, gain, trained

_MEN = {"bdl", "nsh"}


def pairs(bench: Bench) -> Iterator[Row]:
    # A chain never meets its partner in training, so two runs serve all six pairs.
    models = trained(bench), trained(bench, pair=("nsh", "allison"))
    chains = {label: chain for model in models for label, chain in zip(model.labels, model.chains, strict=True)}
    means = {}
    for first, second in itertools.combinations(chains, 2):
        model, mixtures = sepnet.create("fhmm"), bench.scenes.known_pair(first, second)
        model.first, model.second = chains[first], chains[second]
        ours, ideal = gain(model, mixtures), gain(sepnet.create("oracle"), mixtures)
        means[first, second] = ours["mean"]
        yield {"pair": f"{first}+{second}", "`fhmm`": ours, "ideal binary mask": ideal}
    mixed = [mean for pair, mean in means.items() if len(_MEN.intersection(pair)) == 1]
    yield {"pair": "mean of a man and a woman", "`fhmm`": fmean(mixed)}
    yield {"pair": "mean of all", "`fhmm`": fmean(means.values())}


def levels(bench: Bench) -> Iterator[Row]:
    model, even = trained(bench), bench.scenes.known_pair("bdl", "slt")
    conditions = {
        "bdl 6 dB louder": bench.scenes.known_pair("bdl", "slt", snr=6),
        "slt 6 dB louder": bench.scenes.known_pair("bdl", "slt", snr=-6),
        "all 30 dB quieter": [replace(mixture, references=mixture.references * 10**-1.5) for mixture in even],
    }
    for condition, mixtures in conditions.items():
        yield {"levels": condition, "`fhmm`": gain(model, mixtures)}


def ablation(bench: Bench) -> Iterator[Row]:
    mixtures, model = bench.scenes.known_pair("bdl", "slt"), trained(bench)
    changes: dict[str, dict[str, Any]] = {
        "no transitions": {"transitions": False},
        "binary masks": {"mask": "binary"},
        "no gain search": {"gain_range": 0.0},
    }
    for name, change in changes.items():
        yield {"change": name, "`fhmm`": gain(changed(model, **change), mixtures)}
    yield {"change": "256 states", "`fhmm`": gain(trained(bench, states=256), mixtures)}


def paper(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.known_pair("bdl", "slt")
    for states in (512, 8192):
        model = trained(bench, "fhmm_paper", states=states)
        yield {
            "states": f"{states:,}",
            "`fhmm_paper`": gain(model, mixtures),
            "with no transitions": gain(changed(model, transitions=False), mixtures),
        }


if __name__ == "__main__":
    main(__doc__, (pairs, levels, ablation, paper), "fhmm")
