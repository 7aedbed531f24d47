"""`sepnet demo`: every method on synthetic sound, through the same runners as real work."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from sepnet.data.audio import write_audio
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.mixing import set_levels
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import siren, tone_bursts, voice
from sepnet.evaluation.examples import example_of
from sepnet.evaluation.known_mixture import Trial
from sepnet.metrics import boundary_scores, si_sdr
from sepnet.models import Separator
from sepnet.report.figures import Example, masks_figure, save_figure
from sepnet.report.page import Page
from sepnet.report.tables import table
from sepnet.runners import segment, train
from sepnet.runners.configs import command_config
from sepnet.store.registry import create
from sepnet.store.run_config import record_config

_RATE = 16000
_VOICES: dict[str, dict[str, Any]] = {"low": {"pitch": 115.0, "tract": 1.0}, "high": {"pitch": 220.0, "tract": 1.2}}
_TRAINING_FILES = 12


def run(config: DictConfig) -> list[dict[str, Any]]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the work is small, and on a busy machine threads that wait for each other are far slower
    try:
        return _demonstrate(config)
    finally:
        torch.set_num_threads(threads)


def _demonstrate(config: DictConfig) -> list[dict[str, Any]]:
    output = Path(config.output)
    record_config(config)
    sounds = [voice(3.0, seed=config.seed + n, **traits) for n, traits in enumerate(_VOICES.values())]
    voices = Mixture(set_levels(torch.stack(sounds))[:, None], _RATE, list(_VOICES), 2)
    with_siren = Mixture(set_levels(torch.stack([sounds[0], siren(3.0)]), -5)[:, None], _RATE, ["voice", "siren"], 1)
    placed = [at_lag(sound[0], lag, _RATE) for sound, lag in zip(voices.references, (0.5, -0.5), strict=True)]
    apart = Mixture(torch.stack(placed), _RATE, list(_VOICES), 2)
    with tempfile.TemporaryDirectory() as corpus:
        _write_corpus(Path(corpus), config.seed)
        fhmm = _train(config, corpus, "fhmm", "model.states=256")
        masknet = _train(
            config,
            corpus,
            "masknet",
            "model.width=64",
            "training.epochs=1",
            "training.steps=40",
            "training.batch_size=6",
        )
    scenes = {
        "fhmm": ("two voices", Trial(fhmm, voices)),
        "coherence": ("two voices", Trial(create("coherence"), voices)),
        "oscillator_learned": ("two voices", Trial(create("oscillator_learned"), voices)),
        "oscillator": ("voice and siren", Trial(create("oscillator"), with_siren)),
        "binaural": ("two voices, two microphones", Trial(create("binaural"), apart)),
        "masknet": ("two voices", Trial(masknet, voices)),
        "oracle": ("two voices", Trial(create("oracle"), voices)),
    }
    examples = {name: example_of(trial, insides=name == "oscillator_learned") for name, (_, trial) in scenes.items()}
    rows = [
        {"model": name, "scene": scene, **_show(examples[name], trial.mixture, output / name)}
        for name, (scene, trial) in scenes.items()
    ]
    rows.append({"model": "onsets", "scene": "a melody", **_segment_melody(output / "onsets")})

    page = Page("sepnet on synthetic sound")
    page.table(rows)
    for name, example in examples.items():
        page.heading(f"{name}: {scenes[name][0]}")
        page.example(example)
    page.heading("onsets: a melody")
    page.files(output, {"melody": output / "onsets" / "melody.wav"}, output / "onsets" / "onsets.png")
    page.write(output)
    print(f"\n{table(rows)}\n\nListen at {output / 'report.html'}")
    return rows


def _segment_melody(folder: Path) -> dict[str, float]:
    onsets = [0.2, 0.5, 0.7, 1.1, 1.4, 1.6, 2.0, 2.4]
    melody = tone_bursts([440 * 2 ** (step / 12) for step in (0, 4, 7, 12, 11, 7, 2, 0)], onsets, 0.18, 3.0)
    write_audio(folder / "melody.wav", melody[None], _RATE)
    result = segment.segment_file(create("onsets"), folder / "melody.wav")
    segment.write(result, folder)
    return {"F-measure": boundary_scores(result.times, onsets)["f_measure"]}


def _write_corpus(folder: Path, seed: int) -> None:
    for n, (name, traits) in enumerate(_VOICES.items()):
        for take in range(_TRAINING_FILES):
            sound = voice(3.0, seed=seed + 100 * (n + 1) + take, **traits)
            write_audio(folder / name / f"{take}.wav", sound[None], _RATE)


def _train(config: DictConfig, corpus: str, name: str, *overrides: str) -> Separator:
    settings = {"seed": config.seed, "progress": config.progress, "data__root": corpus, "data__sources": list(_VOICES)}
    model = train.run(
        command_config("train", f"model={name}", *overrides, output=Path(config.output) / name, **settings)
    )
    assert isinstance(model, Separator)
    return model


def _show(example: Example, mixture: Mixture, folder: Path) -> dict[str, float]:
    write_audio(folder / "mixture.wav", example.mixture, example.sample_rate)
    for number, source in enumerate(example.sources.values(), 1):
        write_audio(folder / f"source_{number}.wav", source, example.sample_rate)
    save_figure(masks_figure(example), folder / "masks.png")
    wanted = mixture.references[: mixture.targets]
    after = si_sdr(torch.stack(list(example.sources.values())[: mixture.targets]), wanted).mean()
    return {"SI-SDR (dB)": float(after), "SI-SDRi (dB)": float(after - si_sdr(mixture.audio, wanted).mean())}
