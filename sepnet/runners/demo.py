"""`sepnet demo`: every method on synthetic sound, through the same runners as real work."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from sepnet.data.audio import write_audio
from sepnet.data.mixing import Mixture, set_levels
from sepnet.data.spatial import at_lag
from sepnet.data.synthetic import siren, voice
from sepnet.metrics import si_sdr
from sepnet.models import Separator
from sepnet.report.figures import masks_figure, save_figure
from sepnet.report.tables import table
from sepnet.runners import train
from sepnet.runners.configs import command_config
from sepnet.runners.examples import example_of
from sepnet.runners.registry import create
from sepnet.runners.setup import record_config
from sepnet.runners.trial import Trial

_RATE = 16000
_VOICES = {"low": {"pitch": 115.0, "tract": 1.0}, "high": {"pitch": 220.0, "tract": 1.2}}
_TRAINING_FILES = 12


def run(config: DictConfig) -> list[dict[str, Any]]:
    output = Path(config.output)
    record_config(config)
    sounds = [voice(3.0, seed=config.seed + n, **traits) for n, traits in enumerate(_VOICES.values())]
    voices = Mixture(set_levels(torch.stack(sounds))[:, None], _RATE, list(_VOICES), 2)
    with_siren = Mixture(
        set_levels(torch.stack([sounds[0], siren(3.0)]), -5)[:, None], _RATE, ["voice", "siren"], 1
    )
    placed = [at_lag(sound[0], lag, _RATE) for sound, lag in zip(voices.references, (0.5, -0.5), strict=True)]
    apart = Mixture(torch.stack(placed), _RATE, list(_VOICES), 2)
    with tempfile.TemporaryDirectory() as corpus:
        _write_corpus(Path(corpus), config.seed)
        fhmm = _train(config, corpus, "fhmm", "model.states=256")
    scenes = {
        "fhmm": ("two voices", Trial(fhmm, voices)),
        "coherence": ("two voices", Trial(create("coherence"), voices)),
        "oscillator": ("voice and siren", Trial(create("oscillator"), with_siren)),
        "binaural": ("two voices, two microphones", Trial(create("binaural"), apart)),
        "oracle": ("two voices", Trial(create("oracle"), voices)),
    }
    rows = [
        {"model": name, "scene": scene, **_show(trial, output / name)}
        for name, (scene, trial) in scenes.items()
    ]
    print(f"\n{table(rows)}\n\nAudio and pictures are in {output}")
    return rows


def _write_corpus(folder: Path, seed: int) -> None:
    for n, (name, traits) in enumerate(_VOICES.items()):
        for take in range(_TRAINING_FILES):
            sound = voice(3.0, seed=seed + 100 * (n + 1) + take, **traits)
            write_audio(folder / name / f"{take}.wav", sound[None], _RATE)


def _train(config: DictConfig, corpus: str, name: str, *overrides: str) -> Separator:
    settings = {
        "seed": config.seed,
        "progress": config.progress,
        "data__root": corpus,
        "data__sources": list(_VOICES),
    }
    model = train.run(
        command_config("train", f"model={name}", *overrides, output=Path(config.output) / name, **settings)
    )
    assert isinstance(model, Separator)
    return model


def _show(trial: Trial, folder: Path) -> dict[str, float]:
    example, mixture = example_of(trial), trial.mixture
    write_audio(folder / "mixture.wav", example.mixture, example.sample_rate)
    for number, source in enumerate(example.sources.values(), 1):
        write_audio(folder / f"source_{number}.wav", source, example.sample_rate)
    save_figure(masks_figure(example), folder / "masks.png")
    wanted = mixture.references[: mixture.targets]
    after = si_sdr(torch.stack(list(example.sources.values())[: mixture.targets]), wanted).mean()
    return {"SI-SDR (dB)": float(after), "SI-SDRi (dB)": float(after - si_sdr(mixture.audio, wanted).mean())}
