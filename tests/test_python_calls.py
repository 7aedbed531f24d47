"""The paths, arrays, numbers and wrappers that a Python user would pass."""

from pathlib import Path

import numpy as np
import pytest
import torch

import sepnet
from sepnet import frontend, metrics, neurons
from sepnet.data.audio import resample
from sepnet.data.labels.anchors import Anchor
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import voice
from sepnet.models import Separator
from sepnet.models.coherence import Coincidence, NonlinearPCA
from sepnet.store.registry import model_names

SOUND = voice(0.3, 150)
MODELS = [name for name in model_names() if name not in ("oracle", "fhmm_paper")]


@pytest.fixture
def built(fhmm_checkpoint):
    return lambda name: sepnet.load(fhmm_checkpoint) if name == "fhmm" else sepnet.create(name)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("onsets", {"k": np.float64(1500), "channels": np.int64(20), "rule": np.str_("first")}),
        ("coherence_paper", {"rates": np.array([4.0, 8.0]), "pitch_range": torch.tensor([90, 200]), "pitch": np.True_}),
        ("coherence_paper", {"scales": range(1, 3), "pull": np.float32(0.5)}),
    ],
)
def test_what_save_accepts_load_opens(tmp_path, name, settings):
    for model in sepnet.create(name, **settings), type(sepnet.create(name))(**settings):
        model.labels = np.array(["a"])
        sepnet.save(torch.compile(model, backend="eager"), str(tmp_path / "model.ckpt"))
        again = sepnet.load(str(tmp_path / "model.ckpt"))
        assert again.labels == ["a"] and all(
            again.settings[key] == np.asarray(v).tolist() for key, v in settings.items()
        )


def test_save_refuses_what_would_not_open(tmp_path):
    class Own(Separator):
        def __init__(self, folder, **extras):
            super().__init__()

    sepnet.save(Own(Path("a"), size=3), tmp_path / "own.ckpt")
    assert sepnet.load(tmp_path / "own.ckpt", Own).settings == {"folder": "a", "size": 3}
    grown = sepnet.create("onsets")
    grown.extra = torch.nn.Linear(2, 2)
    for model, message in (Own(print), "folder is a builtin_function"), (grown, "no longer fit"):
        with pytest.raises(sepnet.SepnetError, match=message):
            sepnet.save(model, tmp_path / "model.ckpt")
    assert not (tmp_path / "model.ckpt").exists()


def test_arrays_and_numbers_give_what_tensors_give():
    model, speaks = sepnet.create("coherence"), SOUND.abs() > 0.02
    expected = sepnet.separate(model, SOUND[None], 16000, anchor=speaks.float())
    backwards = SOUND.flip(0).numpy().astype(">f4")[::-1]
    for audio, rate in (SOUND.double().numpy()[None], np.int32(16000)), (backwards, 16000.0), (SOUND.tolist(), 16000):
        sources = sepnet.separate(model, audio, rate, anchor=speaks.numpy())
        torch.testing.assert_close(sources.float(), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        model(SOUND.numpy()[None, None], np.array([4800])).sources, model(SOUND[None, None]).sources
    )
    torch.testing.assert_close(resample(SOUND.numpy(), np.int64(16000), 8000.0), resample(SOUND, 16000, 8000))
    assert Anchor.at_rate([True, False], np.float32(2)).aligned(4, 4).tolist() == [1, 0.5, 0, 0]
    assert Anchor.envelope(SOUND.numpy(), 16000).values == pytest.approx(Anchor.envelope(SOUND[None], 16000).values)
    assert frontend.RateFilters(np.array([2, 4]), np.int64(100))(torch.ones(3, 50)).shape == (2, 3, 50)


@pytest.mark.parametrize(
    ("audio", "rate", "message"),
    [
        ("a.wav", 16000, "array of numbers"),
        (np.zeros((900, 2), "float32"), 16000, r"as \(channel, time\)"),
        (np.zeros(900, "int16"), 16000, "divide 16-bit PCM"),
        (np.zeros(900), 44.1, "whole number"),
    ],
)
def test_what_cannot_be_meant_is_named(audio, rate, message):
    with pytest.raises(sepnet.SepnetError, match=message):
        sepnet.separate(sepnet.create("coherence_untrained"), audio, rate)


def stages():
    bands, pulses, stft = torch.rand(1, 128, 40), (torch.rand(1, 8, 300) > 0.8).float(), frontend.STFT()
    pitchgram, responses = frontend.PitchGram(stft.frequencies), torch.randn(1, 2, 9, 5, dtype=torch.complex64)
    return [
        (stft, SOUND[None]),
        (frontend.Gammatone(channels=8), SOUND[None]),
        (frontend.AuditorySpectrogram(), SOUND[None]),
        (frontend.ScaleFilters(), bands),
        (frontend.RateFilters(), bands),
        (pitchgram, stft.magnitude(SOUND[None])),
        (frontend.VoiceTracker(pitchgram), pitchgram(stft.magnitude(SOUND[None])) / 2, torch.ones(1, 39)),
        (frontend.CochleotopicMap(), frontend.Gammatone(8000, 4, 200, 2000).analytic(SOUND)),
        (frontend.OnsetFilter(), bands),
        (frontend.PulseConverter(), torch.randn(1, 2, 3, 900)),
        (neurons.IntegrateAndFire(128), bands),
        (neurons.PulsedNeurons(torch.rand(3, 8)), pulses),
        (neurons.JeffressChain(), pulses, pulses.roll(2, -1)),
        (neurons.CompetitiveNetwork(8), 60 * torch.rand(1, 8, 9)),
        (neurons.OscillatorGrid(4, 4), torch.rand(1, 4, 4), 30.0),
        (neurons.OscillatorClique(4), torch.rand(1, 4), 30.0),
        (NonlinearPCA(), Coincidence.of(responses), torch.rand(1, 1, 2, 9)),
    ]


@pytest.mark.parametrize("index", range(17))
def test_a_stage_ignores_autocast_and_compiles(index):
    stage, *inputs = stages()[index]
    expected = stage(*inputs)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(stage(*inputs), expected)
        stage(*(x.bfloat16() if torch.is_tensor(x) and x.is_floating_point() else x for x in inputs))
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(stage, backend="eager")(*inputs), expected)


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_a_model_works_under_autocast_and_compile(built, name):
    model, stereo = built(name), at_lag(SOUND, 0.3, 16000) + at_lag(voice(0.3, 260, seed=1), -0.3, 16000)

    def run(model):
        if name.startswith("onsets"):
            return model(stereo[None]).maps.onsets.flatten()
        return sepnet.separate(model, stereo, 22050).flatten()

    expected = run(model)
    with torch.autocast("cpu", torch.bfloat16):
        assert metrics.snr(run(model), expected) > (20 if list(model.parameters()) else 100)
    torch.compiler.reset()
    assert metrics.snr(run(torch.compile(model, backend="eager")), expected) > 60


@pytest.mark.parametrize("name", ["coherence", "masknet", "conv_tasnet", "fhmm"])
@torch.no_grad()
def test_a_trained_separator_exports(built, name, two_voices):
    model, (example, other) = built(name), two_voices.audio[None, :, :4000].split(2000, -1)
    exported = torch.export.export(model, (example,), strict=False).module()
    assert metrics.snr(exported(other).sources.flatten(), model(other).sources.flatten()) > 50


def test_evaluate_under_bf16(cli, corpus, tmp_path):
    command = (
        "evaluate",
        "--data",
        corpus,
        "data.mixtures=1",
        "metrics=[si_sdr]",
        "examples=0",
        "trainer.precision=bf16-mixed",
    )
    cli(*command, "model=coherence_untrained", "-o", tmp_path)
    assert float((tmp_path / "scores.csv").read_text().splitlines()[1].split(",")[5]) > 3
