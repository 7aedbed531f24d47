"""masknet on a hard pair, and its ablation; `compare` has its other tasks. Figures are SI-SDRi in dB.

The variable SEPNET_MINUTES sets the training time of each model; those of the ablation get an eighth of it.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sepnet
from experiments.harness import main
from testbed.bench import Bench, Row, gain, linked
from testbed.scenes import Scenes

_MINUTES, _BRIEFLY = 12, 1 / 8
_TALKER_REPEATS = 16  # talkers have two files each, beside hundreds for each speaker


def _train(bench: Bench, name: str, share: float, *overrides: str, **values: Any) -> Any:
    """For that share of the usual time."""
    limit = {"seconds": round(60 * share * float(os.environ.get("SEPNET_MINUTES", _MINUTES)))}
    return bench.trained(name, *overrides, trainer__max_time=limit, **values)


def _by_sex(bench: Bench) -> Path:
    """The tuning talkers and the four speakers, as a folder of men and one of women."""
    scenes, groups = Scenes(bench.data, tuning=True), {}
    for name, sex, speakers in (("men", "M", ("bdl", "nsh")), ("women", "F", ("slt", "allison"))):
        groups[name] = [file for files in scenes.speakers(*speakers).values() for file in files]
        groups[name] += _TALKER_REPEATS * [file for files in scenes.talkers(sex).values() for file in files]
    return linked(bench.output / "corpora" / "by_sex", groups)


def known_model(bench: Bench, first: str = "bdl", name: str = "masknet", share: float = 1, *overrides: str) -> Any:
    data = {"data__root": bench.data / "speech", "data__sources": [first, "slt"]}
    return _train(bench, f"{name}_{first}_slt", share, *(overrides or ["model=masknet"]), **data)


def unknown_model(bench: Bench) -> Any:
    return _train(bench, "masknet_unknown", 1, "experiment=unknown_talkers", data__root=_by_sex(bench))


def noise_model(bench: Bench) -> Any:
    noises = Scenes(bench.data, tuning=True).noises()
    return _train(
        bench, "masknet_noise", 1, "experiment=unknown_talkers", data__root=_by_sex(bench), data__noise=noises
    )


def tasnet_model(bench: Bench, name: str = "conv_tasnet", share: float = 1) -> Any:
    return known_model(bench, "bdl", name, share, "model=conv_tasnet", "training.batch_size=4")


def unordered_model(bench: Bench) -> Any:
    return known_model(bench, "bdl", "pit", _BRIEFLY, "model=masknet", "training.order=pit")


def hard_pair(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.known_pair("nsh", "slt")
    ours, ideal = gain(known_model(bench, "nsh"), mixtures), gain(sepnet.create("oracle"), mixtures)
    yield {"pair": "nsh+slt", "`masknet`": ours, "ideal binary mask": ideal}


def ablation(bench: Bench) -> Iterator[Row]:
    """Each variant has the same time, so a cue must repay its cost."""
    mixtures, gammatone = (bench.scenes.known_pair("bdl", "slt"), ["model.frontend=gammatone", "training.batch_size=4"])
    variants = {
        "STFT alone": ["model.features=[]"],
        "STFT and pitch (the default)": ["model.features=[pitch]"],
        "STFT and cortical filters": ["model.features=[cortical]"],
        "STFT and onset neurons": ["model.features=[onsets]"],
        "fixed gammatones": ["model.features=[]", *gammatone, "model.learnable=false"],
        "learned gammatones": ["model.features=[]", *gammatone],
    }
    for number, (name, overrides) in enumerate(variants.items()):
        model = known_model(bench, "bdl", f"variant_{number}", _BRIEFLY, "model=masknet", *overrides)
        yield {"bdl+slt, 90 s each": name, "SI-SDRi": gain(model, mixtures)}
    peer = tasnet_model(bench, "brief_tasnet", _BRIEFLY)
    yield {"bdl+slt, 90 s each": "Conv-TasNet, at a size that suits a CPU", "SI-SDRi": gain(peer, mixtures)}


if __name__ == "__main__":
    main(__doc__, (hard_pair, ablation), "masknet")
