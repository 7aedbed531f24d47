"""The factorial-max HMM on known speakers. Figures are SI-SDRi in dB."""

import itertools
import resource
from collections.abc import Iterator
from dataclasses import replace

import sepnet
from experiments.harness import main
from testbed.bench import Bench, Row, changed, gain, trained


def pairs(bench: Bench) -> Iterator[Row]:
    # A chain never meets its partner in training, so two runs serve all six pairs.
    models = trained(bench), trained(bench, pair=("nsh", "allison"))
    chains = {label: chain for model in models for label, chain in zip(model.labels, model.chains, strict=True)}
    for first, second in itertools.combinations(chains, 2):
        model, mixtures = sepnet.create("fhmm"), bench.scenes.known_pair(first, second)
        model.first, model.second = chains[first], chains[second]
        systems = {"mixture": None, "fhmm": model, "oracle": sepnet.create("oracle")}
        yield {"pair": f"{first}+{second}", **{name: gain(system, mixtures) for name, system in systems.items()}}


def levels(bench: Bench) -> Iterator[Row]:
    model, even = trained(bench), bench.scenes.known_pair("bdl", "slt")
    conditions = {
        "bdl 6 dB louder": bench.scenes.known_pair("bdl", "slt", snr=6),
        "slt 6 dB louder": bench.scenes.known_pair("bdl", "slt", snr=-6),
        "all 30 dB quieter": [replace(mixture, references=mixture.references * 10**-1.5) for mixture in even],
    }
    for condition, mixtures in conditions.items():
        yield {"condition": condition, "fhmm": gain(model, mixtures), "oracle": gain(sepnet.create("oracle"), mixtures)}


def ablation(bench: Bench) -> Iterator[Row]:
    mixtures, model = bench.scenes.known_pair("bdl", "slt"), trained(bench)
    for change in ({}, {"transitions": False}, {"mask": "binary"}, {"gain_range": 0.0}):
        yield {"change": str(change or "none"), "fhmm": gain(changed(model, **change), mixtures)}
    yield {"change": "256 states", "fhmm": gain(trained(bench, states=256), mixtures)}


def paper(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.known_pair("bdl", "slt")
    for states in (512, 8192):
        model = trained(bench, "fhmm_paper", states=states)
        yield {
            "states": states,
            "fhmm_paper": gain(model, mixtures),
            "no transitions": gain(changed(model, transitions=False), mixtures),
            "peak GB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        }


if __name__ == "__main__":
    main(__doc__, (pairs, levels, ablation, paper), "fhmm")
