"""What holds for every separator, on seeded random input."""

import random

import pytest
import torch

import sepnet
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import voice
from sepnet.frontend import STFT
from sepnet.metrics import si_sdr, snr
from sepnet.models import Grouping, Oracle, Separator
from sepnet.store.registry import model_names

SEPARATORS = [name for name in model_names() if not name.startswith(("onsets", "oracle", "fhmm_"))]


@pytest.fixture(params=SEPARATORS)
def model(request, fhmm_checkpoint):
    return sepnet.load(fhmm_checkpoint) if request.param == "fhmm" else sepnet.create(request.param)


def test_sources_keep_the_shape_and_add_up(model):
    chance = random.Random(type(model).__name__)
    for samples in 1, 2, 37, 700, 3001:
        rate, channels = (chance.choice([8000, 11025, 16000, 44101, 192000]), chance.randint(model.input_channels, 8))
        level = chance.choice([1e-25, 1e-3, 1, 32768, 1e25])
        audio = level * (torch.randn(channels, samples).clamp(-1, 1) + chance.choice([0, 3]))
        sources = sepnet.separate(model, audio, rate)
        assert sources.shape[1:] == audio.shape and sources.isfinite().all(), (samples, rate, level)
        assert snr(sources.double().sum(0).flatten(), audio.double().flatten()) > 60, (samples, rate, level)
    assert not sepnet.separate(model, torch.zeros(2, 500), 16000).any()


@torch.no_grad()
def test_an_item_ignores_its_batch_mates_and_padding(model):
    rate = model.sample_rate
    short, long = (at_lag(voice(seconds, 150, sample_rate=rate), 0.3, rate) for seconds in (0.15, 0.2))
    alone = model(short[None])
    together = model(torch.stack([long, torch.nn.functional.pad(short, (0, long.shape[1] - short.shape[1]))]))
    torch.testing.assert_close(
        together.sources[1, : alone.sources.shape[1], :, : short.shape[1]], alone.sources[0], atol=1e-4, rtol=0
    )
    assert together.masks.min() >= 0 and together.masks.max() <= 1 + 1e-6


@pytest.mark.parametrize("name", ["onsets", "onsets_paper"])
def test_a_segmenter_takes_any_length(name):
    for samples in 1, 13, 2000:
        (times,) = sepnet.create(name)(torch.randn(1, 3, samples)).boundaries
        latest = 0.1 if name == "onsets" else samples / 16000  # the paper's form fires in steady noise
        assert (times.diff() > 0).all() and (times < latest).all()


def test_opposite_phase_still_separates(two_voices):
    sources = sepnet.separate(sepnet.create("coherence"), torch.cat([two_voices.audio, -two_voices.audio]), 16000)
    assert si_sdr(sources[:, :1], two_voices.references).min() > 6


def test_sound_above_the_models_band_follows_the_source_that_it_moves_with():
    time = torch.arange(48000) / 24000
    envelopes = 1 + torch.sin(2 * torch.pi * torch.tensor([[3.0], [4.3]]) * time)
    carriers = torch.sin(2 * torch.pi * torch.tensor([[2300, 9000], [3400, 6000]])[..., None] * time)
    parts = (envelopes * carriers.sum(1))[:, None]
    assert snr(sepnet.separate(Oracle(8000), parts.sum(0), 24000, references=parts), parts).min() > 20


def test_sources_keep_their_places_across_chunks_and_a_pause():
    class Forgetful(Oracle):
        """Splits at 1 kHz, and swaps its outputs on every call."""

        has_fixed_order, calls = False, 0

        def group(self, mixture):
            self.calls += 1
            low = (
                (self.frontend.frequencies < 1000)
                .float()[:, None]
                .expand(-1, self.frontend.frame_count(mixture.shape[-1]))
            )
            return Grouping(torch.stack([low, 1 - low]).roll(self.calls, 0)[None])

    time = torch.arange(40 * 8000) / 8000
    parts = torch.stack([torch.sin(2 * torch.pi * hz * time) for hz in (2500, 300)]) * ((time - 18).abs() > 3)
    assert snr(sepnet.separate(Forgetful(8000), parts.sum(0, True), 8000)[:, 0], parts).min() > 35


def test_limits_go_by_the_stage_and_not_by_an_arguments_name():
    class Own(Separator):
        def __init__(self, window=512, hop=128):
            super().__init__()
            self.frontend = STFT(16000, window / 16000, hop / 16000)

    assert Own().settings == {"window": 512, "hop": 128}
    with pytest.raises(sepnet.SepnetError, match="window=512 is over the limit"):
        STFT(16000, window=512)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fhmm", {"states": 10**8}),
        ("fhmm", {"window": 60}),
        ("oscillator", {"channels": 10**6}),
        ("oscillator", {"bins": 10**6}),
        ("coherence", {"window": 60}),
        ("coherence", {"streams": 1000}),
        ("masknet", {"width": 10**6}),
        ("binaural", {"neurons": 10**7}),
        ("onsets", {"channels": 10**6}),
    ],
)
def test_oversized_models_are_refused_before_allocating(name, settings):
    with pytest.raises(sepnet.SepnetError, match="over the limit"):
        sepnet.create(name, **settings)
