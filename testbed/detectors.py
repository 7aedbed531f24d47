"""Onset detectors, ours and others, behind one interface."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import sepnet
from sepnet.data.audio import read_audio
from sepnet.data.labels.boundaries import read_boundaries
from sepnet.evaluation.boundaries import metronome
from sepnet.inference.segmenting import segment_blocks
from sepnet.metrics import boundary_scores, summarise
from testbed.bench import Row

Detector = Callable[[Tensor, int], list[float]]
SLURS = [0.015 + 0.4 * note for note in range(1, 5)]  # seconds


def detector(name: str, **settings: Any) -> Detector:
    if name == "metronome":
        return lambda audio, rate: metronome(audio.shape[1] / rate)
    if name == "librosa":
        from librosa.onset import onset_detect

        return lambda audio, rate: onset_detect(y=audio[0].numpy(), sr=rate, units="time").tolist()
    model = sepnet.create(name, **settings)
    return lambda audio, rate: segment_blocks(model, [audio], rate, audio.shape[1]).times


def scores(
    detect: Detector, files: list[Path], tolerance: float, change: Callable[[Tensor], Tensor] = torch.clone
) -> Row:
    results = []
    for file in files:
        audio, rate = read_audio(file)
        labelled = read_boundaries(file.with_suffix(".txt"), rate, audio.shape[1] / rate)
        results.append(boundary_scores(detect(change(audio), rate), labelled, tolerance))
    return {name: summarise([result[name] for result in results]) for name in results[0]}


def slurred_flute(data: Path) -> Tensor:
    """Five notes without their attacks, each fading into the next at one of `SLURS`."""
    fade, notes = torch.linspace(0, 1, 480), ("C5", "Fs5", "A5", "A4", "Fs4")
    shape, sound = torch.cat([fade, torch.ones(5920), fade.flip(0)]), torch.zeros(1, 6400 * len(notes) + 480)
    for number, note in enumerate(notes):
        held = read_audio(data / "instruments" / "flute" / "train" / f"{note}_f.flac", 16000)[0][:, 6000:12880]
        sound[:, 6400 * number : 6400 * number + 6880] += 0.1 * shape * held / held.std()
    return sound
