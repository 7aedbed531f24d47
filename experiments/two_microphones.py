"""`binaural`, told nothing, beside the blind separators of pyroomacoustics, which are told the count.

The measured room is read from rooms/ in the folder `SEPNET_TRAINING`. Figures are SI-SDRi of the stereo images in dB.
"""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import sepnet
from experiments.harness import main
from sepnet.data.corpora.mixture import Mixture
from sepnet.evaluation.known_mixture import Trial
from sepnet.frontend import STFT
from sepnet.frontend.spatial.algebra import power
from sepnet.frontend.spatial.demixing import demix
from sepnet.metrics import assign
from testbed.bench import Bench, Row, gain, measure_outputs
from testbed.strangers import RATE
from testbed.two_microphones import TwoMicrophones

_WINDOWS = (0.064, 0.128, 0.256, 0.512)  # seconds; each peer gets its best, chosen on the scene's own first mixtures
_PILOT = 3
PEERS = {2: ("AuxIVA", "ILRMA", "FastMNMF2"), 3: ("FastMNMF2",)}  # the first two need a channel for each source
_PEER_ROUNDS = 30


def _places(bench: Bench) -> dict[str, Callable[[int], list[Mixture]]]:
    scenes = TwoMicrophones(bench.data, bench.tuning, bench.limit)
    return {
        "around a head": scenes.at_a_head,
        "measured room": partial(scenes.in_measured_room, Path(os.environ["SEPNET_TRAINING"]) / "rooms"),
        "simulated rooms": scenes.in_simulated_rooms,
        "microphones 5 cm apart": scenes.at_close_microphones,
    }


def _in_order(sources: Tensor, mixture: Mixture) -> Tensor:
    return sources[assign(sources, mixture.references)]


def peer(name: str, window: float, mixture: Mixture) -> Tensor:
    from pyroomacoustics import bss

    stft = STFT(RATE, window, window / 4)
    heard = stft.analyse(mixture.audio).permute(2, 1, 0).numpy().astype(complex)  # (frame, band, channel)
    np.random.seed(0)
    if name == "FastMNMF2":
        found = bss.fastmnmf2(heard, n_src=mixture.targets, n_iter=_PEER_ROUNDS, mic_index="all")
        images = torch.from_numpy(found).permute(3, 0, 2, 1)
    else:
        method = {"AuxIVA": bss.auxiva, "ILRMA": bss.ilrma}[name]
        _, filters = method(heard, n_iter=_PEER_ROUNDS, proj_back=False, return_filters=True)
        images = torch.from_numpy(np.einsum("fck,fkd,tfd->kcft", np.linalg.inv(filters), filters, heard))
    return _in_order(stft.synthesise(images, mixture.audio.shape[1]).float(), mixture)


def _blind(window: float, mixture: Mixture) -> Tensor:
    """The same demixing, started from the two channels and not from the spikes' masks."""
    stft = STFT(RATE, window, window / 4)
    heard = stft.analyse(mixture.audio).transpose(0, 1)[None]
    levels = (power(heard).mean((2, 3), keepdim=True) + 1e-10).sqrt()
    channels = (heard / levels).unsqueeze(2) * torch.eye(2)[..., None]
    images = demix(heard / levels, channels, torch.ones(1, 2, dtype=torch.bool), rounds=12, hold=0)
    return _in_order(stft.synthesise((images * levels[..., None])[0].movedim(0, 2), mixture.audio.shape[1]), mixture)


def at_best_window(system: Callable[[float, Mixture], Tensor], mixtures: list[Mixture]) -> tuple[Row, float]:
    """The summary of SI-SDRi, and the window."""

    def summary(window: float, chosen: list[Mixture]) -> Row:
        return measure_outputs((system(window, mixture) for mixture in chosen), chosen)["si_sdri"]

    best = max(_WINDOWS, key=lambda window: summary(window, mixtures[:_PILOT])["mean"])
    return summary(best, mixtures), best


def separation(bench: Bench) -> Iterator[Row]:
    models = {"`binaural`": sepnet.create("binaural"), "its masks alone": sepnet.create("binaural", spatial=False)}
    for place, make in _places(bench).items():
        for talkers in 2, 3:
            mixtures = make(talkers)
            row = {name: gain(model, mixtures) for name, model in models.items()}
            yield {"scene": place, "talkers": talkers, **row}
    mixtures = TwoMicrophones(bench.data, bench.tuning, bench.limit).with_one_walking()
    yield {
        "scene": "around a head, one walking",
        "talkers": 2,
        **{name: gain(model, mixtures) for name, model in models.items()},
    }


def counting(bench: Bench) -> Iterator[Row]:
    model = sepnet.create("binaural", spatial=False)
    for place, make in _places(bench).items():
        found = {count: [len(sepnet.separate(model, m.audio, RATE)) for m in make(count)] for count in (1, 2, 3)}
        yield {"scene": place, **{f"{n} right (%)": round(100 * own.count(n) / len(own)) for n, own in found.items()}}


def peers(bench: Bench) -> Iterator[Row]:
    for place, make in _places(bench).items():
        for talkers, names in PEERS.items():
            mixtures, systems = make(talkers), {name: partial(peer, name) for name in names}
            systems = ({"our demixing, started blind": partial(_blind)} if talkers == 2 else {}) | systems
            scores = {name: at_best_window(system, mixtures)[0] for name, system in systems.items()}
            yield {"scene": place, "talkers": talkers, **scores}


def speed(bench: Bench) -> Iterator[Row]:
    """Seconds for a mixture of 6 s in the measured room."""
    model = sepnet.create("binaural")
    systems: dict[str, Callable[[Mixture], Tensor]] = {
        "`binaural`": lambda m: Trial(model, m).estimates(),
        "FastMNMF2": partial(peer, "FastMNMF2", 0.256),
    }
    for talkers in 2, 3:
        warm_up, *mixtures = _places(bench)["measured room"](talkers)[:4]
        row: Row = {"talkers": talkers}
        for name, system in systems.items():
            system(warm_up)
            start = time.perf_counter()
            for mixture in mixtures:
                system(mixture)
            row[name] = (time.perf_counter() - start) / len(mixtures)
        yield row


if __name__ == "__main__":
    main(__doc__, (separation, counting, peers, speed), "two_microphones")
