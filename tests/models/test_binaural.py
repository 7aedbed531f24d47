import json

import pytest
import torch

import sepnet
from sepnet.data.audio import read_audio, resample, write_audio
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import voice
from sepnet.metrics import si_sdr
from testbed.strangers import Strangers


def placed(lags):
    voices = (voice(0.8, pitch, sample_rate=48000, seed=n) for n, pitch in enumerate((110, 230, 165)))
    return torch.stack([at_lag(sound / sound.std(), lag, 48000) for sound, lag in zip(voices, lags, strict=False)])


@pytest.mark.parametrize(
    ("lags", "settings"), [([0.3], {}), ([0.5, -0.5], {}), ([0.55, 0.1, -0.4], {}), ([1.6, -1.2], {"max_lag_ms": 2})]
)
def test_counts_locates_and_separates(lags, settings):
    references = placed(lags)
    result = sepnet.create("binaural", **settings)(references.sum(0)[None])
    assert result.attributes["lag_ms"][0].tolist() == pytest.approx(lags, abs=1 / 24)
    assert si_sdr(result.sources[0], references).mean() > 6


def test_the_papers_network_shows_three_sources_at_their_lags():
    model = sepnet.create("binaural_paper")
    found = 1000 * model.locate(model.hear(placed([0.5, 0.0, -0.5]).sum(0)))
    assert found.tolist() == pytest.approx([0.5, 0, -0.5], abs=1 / 24)


def test_three_real_talkers_at_microphones_5_cm_apart(real_data):
    lags, (mixture,) = [0.11, 0.02, -0.09], Strangers(real_data, tuning=True).crowd(3, 1)
    talkers = resample(mixture.references[:, 0], 16000, 48000)
    stereo = sum(at_lag(talker, lag, 48000) for talker, lag in zip(talkers, lags, strict=True))
    assert sepnet.create("binaural").group(stereo[None]).attributes["lag_ms"][0].tolist() == pytest.approx(
        lags, abs=0.03
    )


def test_a_brief_sound_beside_a_long_one_is_counted():
    long, brief = placed([0.5, -0.5])
    stereo = long + brief * (torch.arange(brief.shape[1]) < 2400)
    found = sepnet.create("binaural").group(stereo[None]).attributes["lag_ms"][0]
    assert found.tolist() == pytest.approx([0.5, -0.5], abs=1 / 24)


def test_identical_channels_are_one_source_and_mono_is_refused():
    model, sound = sepnet.create("binaural"), placed([0.0])
    assert model(sound).attributes["lag_ms"].tolist() == [[0.0]]
    with pytest.raises(sepnet.SepnetError, match="needs two channels"):
        model(sound[:, :1])


def test_a_mirrored_microphone_is_inverted_but_a_tone_half_a_cycle_late_is_not():
    model, tone = sepnet.create("binaural"), torch.sin(2 * torch.pi * torch.arange(24000) / 48)
    assert model(placed([0.0]) * torch.tensor([[1], [-1]])).attributes["lag_ms"].tolist() == [[0.0]]
    assert abs(model(at_lag(tone, 0.5, 48000)[None]).attributes["lag_ms"][0, 0]) == pytest.approx(0.5, abs=0.05)


def test_an_inverted_microphone_and_idle_channels_move_no_source():
    model, stereo = sepnet.create("binaural"), placed([0.375, -0.375]).sum(0)
    hiss = 1e-4 * torch.randn_like(stereo)
    spare = [hiss, stereo], [stereo[:1], stereo], [stereo, 1e6 * hiss[:1]]
    for channels in stereo * torch.tensor([[1], [-1]]), *map(torch.cat, spare):
        assert model.group(channels[None]).attributes["lag_ms"][0].tolist() == pytest.approx(
            [0.375, -0.375], abs=1 / 24
        )


@pytest.mark.parametrize("name", ["binaural", "binaural_paper"])
def test_learns_without_labels_and_then_names(cli, tmp_path, name):
    time = torch.arange(24000) / 48000
    partials = {"hum": (220, 440, 660, 880), "whistle": (1300, 1750, 2150, 2900, 3650)}
    sounds = {
        label: sum(torch.sin(2 * torch.pi * hz * time) for hz in tones) * torch.hann_window(24000) ** 0.2
        for label, tones in partials.items()
    }
    for label, sound in sounds.items():
        write_audio(tmp_path / "data" / label / "note.wav", sound[None], 48000)
    write_audio(
        tmp_path / "mix.wav", at_lag(sounds["whistle"], 0.25, 48000) + at_lag(sounds["hum"], -0.5, 48000), 48000
    )
    cli("train", "--data", tmp_path / "data", "-o", tmp_path, f"model={name}", "model.passes=2")
    cli("separate", tmp_path / "mix.wav", "--checkpoint", tmp_path / "model.ckpt", "-o", tmp_path)
    sources = json.loads((tmp_path / "mix" / "result.json").read_text())["sources"]
    assert [(source["label"], source["lag_ms"]) for source in sources] == [
        ("whistle", pytest.approx(0.25, abs=0.05)),
        ("hum", pytest.approx(-0.5, abs=0.05)),
    ]
    assert read_audio(tmp_path / "mix" / "source_2.wav")[0].shape == (2, 24000)
    model = sepnet.load(tmp_path / "model.ckpt")
    model.recogniser.weights.fill_(model.recogniser.contest.beta)  # as before any learning
    assert model.source_labels(model.group(read_audio(tmp_path / "mix.wav")[0][None])) != ["whistle", "hum"]


def test_one_sound_from_two_places_is_heard_between_them():
    (sound,) = placed([0.0])[:, 0]
    other = voice(0.8, 230, sample_rate=48000, seed=1)
    model = sepnet.create("binaural_paper")
    low = torch.fft.irfft(torch.fft.rfft(sound) * (torch.fft.rfftfreq(len(sound), 1 / 48000) < 900), len(sound))
    twice = model.locate(model.hear(at_lag(low, 0.0, 48000) + at_lag(low, -0.5, 48000)))
    unlike = model.locate(model.hear(at_lag(sound, 0.0, 48000) + at_lag(other / other.std(), -0.5, 48000)))
    assert (1000 * twice).tolist() == pytest.approx([-0.25], abs=0.05)
    assert (1000 * unlike).tolist() == pytest.approx([0, -0.5], abs=0.05)
