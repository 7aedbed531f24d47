"""The harmonic stage."""

import math

import pytest
import torch

import sepnet
from sepnet.frontend import STFT
from sepnet.metrics import snr
from sepnet.models.coherence import incremental
from sepnet.models.coherence.grid import neighbour, phase_steps
from sepnet.validation.errors import SepnetError

STAGES = {"harmonic_depth": 2}
FRAMES = STFT(16000, 0.064, 0.016)
BIN = 16000 / 1024  # Hz


@pytest.fixture
def model():
    """With stages that do something, as they would after training."""
    model = sepnet.create("coherence", **STAGES)
    model.channels.harmonics.to_cells.weight.normal_(std=0.01)
    return model


def tone(frequency):
    return torch.cos(2 * torch.pi * frequency * torch.arange(16000, dtype=torch.float64) / 16000 + 1)


@pytest.mark.parametrize("place", [20, 21, 22, 23])
def test_the_neighbours_of_a_steady_tone_have_its_phase(place):
    spectrum = FRAMES.analyse(tone(place * BIN)).mT
    for offset, size in ((1, 0), 1), ((-1, 0), 1), ((0, 1), 0.5), ((0, -1), 0.5):  # a Hann window's 1/2, 1, 1/2
        torch.testing.assert_close(
            neighbour(spectrum, *offset)[30, place], size * spectrum[30, place], rtol=1e-5, atol=0
        )


def test_the_phase_steps_tell_a_tone_s_frequency_and_a_click_s_time():
    cosine, sine, *_ = phase_steps(FRAMES.analyse(tone(20.3 * BIN)).mT)[30, 20]
    assert math.atan2(sine, cosine) == pytest.approx(2 * math.pi * 0.3 / 4, rel=1e-3)  # a hop is a quarter window
    click = 100 * torch.eye(1, 16000)[0].roll(30 * 256 + 100)
    *_, cosine, sine = phase_steps(FRAMES.analyse(click).mT)[30, 20]
    assert math.atan2(sine, cosine) == pytest.approx(2 * math.pi * 100 / 1024, rel=1e-3)


@pytest.mark.parametrize("name", ["coherence", "oscillator_learned"])
def test_new_stages_change_nothing_until_they_are_trained(name, two_voices):
    plain, staged = sepnet.create(name), sepnet.create(name, **STAGES)
    torch.testing.assert_close(staged(two_voices.audio[None]).sources, plain(two_voices.audio[None]).sources)


def test_the_harmonic_stage_remembers_its_past_in_live_sound(model, two_voices):
    channels = incremental.IncrementalChannels(model.channels)
    patches = torch.randn(1, 40, 24, 64)
    channels.channels.harmonics.blocks(patches[:, :30])
    channels.position.fresh = 20
    expected = model.channels.harmonics.blocks(patches)[:, 20:]
    torch.testing.assert_close(channels.channels.harmonics.blocks(patches[:, 20:]), expected, atol=1e-4, rtol=1e-4)

    stream = sepnet.stream(model, 16000)
    sources = torch.cat([stream.feed(two_voices.audio), stream.flush()], -1)
    torch.testing.assert_close(sources.sum(0), two_voices.audio, atol=1e-5, rtol=0)


def test_the_stages_are_saved_exported_compiled_and_autocast(model, two_voices, tmp_path):
    mixture = two_voices.audio[None]
    expected = model(mixture).sources
    sepnet.save(model, tmp_path / "model.ckpt")
    assert torch.equal(sepnet.load(tmp_path / "model.ckpt")(mixture).sources, expected)
    exported = torch.export.export(model, (torch.randn_like(mixture),), strict=False).module()
    torch.compiler.reset()
    for twin in exported, torch.compile(model, backend="eager"):
        assert snr(twin(mixture).sources, expected).min() > 50
    with torch.autocast("cpu", torch.bfloat16):
        assert snr(model(mixture).sources, expected).min() > 20


@pytest.mark.parametrize("name", STAGES)
@pytest.mark.parametrize("depth", [-1, 1.5, 10**6])
def test_a_depth_that_cannot_be_meant_is_named(name, depth):
    with pytest.raises(SepnetError, match=name):
        sepnet.create("coherence", **{name: depth})
