"""Boundaries against labels, and the figures of Smith. Labels of speech are forced alignments."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.harness import main
from sepnet.data.audio import find_audio, read_audio
from sepnet.data.scenes.mixing import loop, set_levels
from sepnet.frontend import STFT
from sepnet.inference.segmenting import segment_blocks
from sepnet.metrics.boundaries import count_matches
from sepnet.report.figures import onsets_figure, save_figure
from sepnet.runtime.torchaudio_check import import_torchaudio
from testbed.bench import Bench, Row
from testbed.detectors import SLURS, detector, scores, slurred_flute

_SCORES = {"F": "f_measure", "precision": "precision", "recall": "recall"}


def _files(bench: Bench, folder: str) -> list[Path]:
    """Every second file was tuned on; of music there are only two, and both were."""
    files = find_audio(bench.data / "onsets" / folder)
    return files if folder == "music" else files[int(not bench.tuning) :: 2]


def labelled(bench: Bench) -> Iterator[Row]:
    for folder, own, tolerance in (
        ("drums", "onsets", 0.05),
        ("music", "onsets", 0.05),
        ("speech", "onsets_speech", 0.02),
    ):
        for name in (own, "onsets_paper", "librosa", "metronome"):
            found = scores(detector(name), _files(bench, folder), tolerance)
            means = {title: found[key]["mean"] for title, key in _SCORES.items()}
            yield {"sound": folder, "detector": name, **means}


def _noisy(noise: Tensor, snr: float) -> Callable[[Tensor], Tensor]:
    return lambda audio: set_levels(torch.stack([audio, loop(noise, audio.shape[1])]), snr).sum(0)


def phones(bench: Bench) -> Iterator[Row]:
    """The learned weights beside the constants that they replace. They have heard nsh, but not slt or her language."""
    files, white = _files(bench, "speech"), torch.randn(1, 160_000, generator=torch.Generator().manual_seed(0))
    noises = {"motorbike": read_audio(bench.scenes.noise("motorbike"))[0], "white noise": white}
    conditions: dict[str, tuple[list[Path], Callable[[Tensor], Tensor]]] = {
        "slt, whom it has not heard": ([file for file in files if file.name.startswith("slt")], torch.clone),
        "nsh, on whom it trained": ([file for file in files if file.name.startswith("nsh")], torch.clone),
        "both, as in the rows below": (files, torch.clone),
        "40 dB quieter": (files, lambda audio: audio / 100),
        **{f"{name} at {snr} dB": (files, _noisy(noise, snr)) for name, noise in noises.items() for snr in (10, 0)},
    }
    detectors = {"learned": detector("onsets_speech"), "`learned=false`": detector("onsets_speech", learned=False)}
    for name, (chosen, change) in conditions.items():
        yield {"speech": name, **{n: scores(d, chosen, 0.02, change)["f_measure"] for n, d in detectors.items()}}


def _slower(audio: Tensor, factor: float) -> Tensor:
    stft = STFT(16000, 0.032, 0.008)
    advance = (2 * torch.pi * stft.frequencies * 0.008)[:, None]
    stretched = import_torchaudio().functional.phase_vocoder(stft.analyse(audio), 1 / factor, advance)
    return stft.synthesise(stretched, (stretched.shape[-1] - 1) * stft.hop_length)


def figures(bench: Bench) -> Iterator[Row]:
    """Fig. 1, with the paper's config."""
    speech = read_audio(_files(bench, "speech")[-1])[0]
    unlinked = {"spread": 1, "reach": 0}
    scenes: dict[str, tuple[Tensor, dict[str, Any]]] = {
        "fig1b_no_links": (speech, unlinked),
        "fig1c_linked": (speech, {}),
        "fig1_slower": (_slower(speech, 1.9), {}),
        "fig1f_motorbike": (_noisy(read_audio(bench.scenes.noise("motorbike"))[0], 0)(speech), {}),
    }
    for name, (audio, settings) in scenes.items():
        result = segment_blocks(sepnet.create("onsets_paper", **settings), [audio], 16000, audio.shape[1])
        save_figure(onsets_figure(result.views, result.times), bench.output / "onsets" / f"{name}.png")
        yield {"figure": name, "segments": len(result.segments)}


def flute(bench: Bench) -> Iterator[Row]:
    """Fig. 2. A slur is hit within 50 ms; the first note's own onset counts as neither a hit nor a false alarm."""
    sound, music = slurred_flute(bench.data), {"spread": 1, "reach": 16, "lateral": 0.06}
    trials: dict[str, tuple[str, dict[str, Any]]] = {
        "for speech": ("onsets_paper", {}),
        "for music": ("onsets_paper", music),
        "for music, no links": ("onsets_paper", music | {"reach": 0}),
        "for music, 64 bands": ("onsets_paper", music | {"channels": 64}),
        "for music, 64 bands, no links": ("onsets_paper", music | {"channels": 64, "reach": 0}),
        "for music, 64 bands, 12 spikes": ("onsets_paper", music | {"channels": 64, "spikes": 12.0}),
        "for music, 3 spikes": ("onsets_paper", music | {"spikes": 3.0}),
        "for music, 3 spikes, no links": ("onsets_paper", music | {"spikes": 3.0, "reach": 0}),
        "as it ships": ("onsets", {}),
    }
    for number, (title, (name, settings)) in enumerate(trials.items()):
        result = segment_blocks(sepnet.create(name, **settings), [sound], 16000, sound.shape[1])
        save_figure(onsets_figure(result.views, result.times), bench.output / "onsets" / f"fig2_{number}.png")
        later = [time for time in result.times if time > 0.1]
        hits = count_matches(later, SLURS, 0.05)
        yield {"model": f"`{name}`", "settings": title, "slurs hit, of 4": hits, "false alarms": len(later) - hits}


if __name__ == "__main__":
    main(__doc__, (labelled, phones, figures, flute), "onsets")
