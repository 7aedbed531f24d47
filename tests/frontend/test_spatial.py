import pytest
import torch

import sepnet
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import voice
from sepnet.frontend import STFT, SpatialFilter
from sepnet.frontend.spatial.algebra import packed, unpacked, whiten
from sepnet.metrics import si_sdr
from testbed.bench import gain
from testbed.two_microphones import TwoMicrophones

LAGS = (0.5, -0.4, 0.05)


def images(count=2, channels=2, seconds=3.0):
    """Voices along a line of microphones: (source, channel, time)."""
    voices = [voice(seconds, pitch, seed=n) for n, pitch in enumerate((110, 230, 165)[:count])]
    return torch.stack(
        [
            torch.stack([at_lag(sound / sound.std(), 2 * lag * n, 16000)[1] for n in range(channels)])
            for sound, lag in zip(voices, LAGS, strict=False)
        ]
    )


def masked(references):
    """What a separator might give: the ideal ratio masks, with errors of 13 dB."""
    stft = STFT(16000, 0.064, 0.016)
    powers = stft.magnitude(references).square().mean(1) + 1e-6
    powers = powers * torch.exp(3 * torch.randn(powers.shape, generator=torch.Generator().manual_seed(0)))
    return stft.refilter(references.sum(0)[None], (powers / powers.sum(0))[None])[0]


def refined(sources, **settings):
    return SpatialFilter(**settings)(sources.sum(0)[None], sources[None])[0]


@pytest.mark.parametrize("channels", [2, 5])
def test_whitening_gives_the_slope_of_the_gaussian_likelihood(channels):
    factors, vectors = torch.randn(7, channels, 9, dtype=torch.cdouble), torch.randn(7, channels, dtype=torch.cdouble)
    values = packed(factors @ factors.mH).requires_grad_()
    solved = torch.linalg.solve(unpacked(values), vectors)
    likelihood = -(vectors.conj() * solved).real.sum() - torch.linalg.slogdet(unpacked(values)).logabsdet.sum()
    whitened, slopes = whiten(values.mT, vectors.mT)
    assert torch.allclose(whitened.mT, solved)
    assert torch.allclose(slopes.mT, torch.autograd.grad(likelihood, values)[0])


@pytest.mark.parametrize(("count", "channels", "least"), [(2, 2, 4), (3, 2, 2), (3, 3, 4), (2, 8, 3)])
def test_filters_beat_their_masks_and_add_up(count, channels, least):
    references = images(count, channels)
    start = masked(references)
    sources = refined(start)
    assert (si_sdr(sources, references) - si_sdr(start, references)).mean() > least
    assert (sources.sum(0) - references.sum(0)).norm() < 1e-3 * references.sum(0).norm()


def test_the_demixing_cancels_more_than_the_wiener_filter():
    bursts = (torch.randn(2, 40, 1600) * torch.rand(2, 40, 1) ** 4).flatten(1)
    references = torch.stack([at_lag(sound, lag, 16000) for sound, lag in zip(bursts, LAGS, strict=False)])
    references = references * torch.tensor([[1, 0.5], [0.5, 1]])[..., None]
    start = masked(references)
    assert si_sdr(refined(start), references).mean() > si_sdr(refined(start, rounds=0), references).mean() + 4


@pytest.mark.parametrize("case", ["copies", "silent", "copies in hiss", "short", "mono", "silence"])
def test_with_nothing_to_go_by_the_masks_stay(case):
    references = images()
    copies = references[:, :1].expand(-1, 2, -1)
    cases = {
        "copies": copies,
        "silent": references * torch.tensor([[1], [0]]),
        "copies in hiss": copies + 0.01 * torch.randn(copies.shape),
        "short": references[..., :16000],
        "mono": references[:, :1],
        "silence": 0 * references,
    }
    start = masked(cases[case])
    assert torch.equal(refined(start), start)


def test_an_item_does_not_depend_on_its_mates_or_on_streams_that_pad_it():
    two, three = masked(images()), masked(images(3))
    batch = torch.stack([torch.cat([two, 0 * two[:1]]), 1000 * three])
    sources = SpatialFilter()(batch.sum(1), batch)
    assert si_sdr(sources[0, :2], refined(two)).min() > 45 and not sources[0, 2].any()
    assert si_sdr(sources[1], refined(three)).min() > 45


def test_the_gradient_agrees_with_a_finite_difference():
    references = images(seconds=0.6).double()
    start, stage = masked(references.float()).double(), SpatialFilter(window=0.032).double()

    def score(share):
        sources = start.lerp(references, share)
        return si_sdr(stage(sources.sum(0)[None], sources[None])[0], references).mean()

    stage.rounds, share = 1, torch.tensor(0.1, dtype=torch.double, requires_grad=True)
    (slope,) = torch.autograd.grad(score(share), share)
    assert float(slope) == pytest.approx((score(share + 1e-4) - score(share - 1e-4)).item() / 2e-4, rel=0.01)


@pytest.mark.parametrize("case", ["copies", "padded"])
def test_gradients_stay_finite(case):
    start = masked(images())
    start = (
        start[:, :1].repeat(1, 3, 1)
        if case == "copies"
        else torch.cat([masked(images(2, 3)), torch.zeros(1, 3, 48000)])
    )
    refined(start.requires_grad_()).square().sum().backward()
    assert start.grad.isfinite().all()


def test_a_one_microphone_model_gains_from_a_second():
    references = images()
    plain, spatial = (sepnet.create("coherence", spatial=wanted)(references.sum(0)[None]) for wanted in (False, True))
    assert si_sdr(spatial.sources[0], references).mean() > si_sdr(plain.sources[0], references).mean() + 3


def test_onsets_are_located_before_a_louder_echo():
    bursts = torch.randn(8, 12000) * torch.exp(-torch.arange(12000) / 3000)
    direct = bursts.flatten()
    stereo = at_lag(direct, 0.3, 48000) + 1.3 * at_lag(direct.roll(960), -0.5, 48000)
    models = [sepnet.create("binaural", sources=1, precedence=wanted) for wanted in (True, False)]
    assert [float(1000 * m.locate(m.hear(stereo))) for m in models] == pytest.approx([0.3, -0.5], abs=0.05)


def test_a_talker_who_changes_sides_keeps_the_masks():
    references = images()
    references[1, :, 24000:] = references[1, :, 24000:].flip(0)
    start = masked(references)
    assert torch.equal(refined(start), start)


def test_the_louder_ear_parts_what_one_phase_cannot():
    """At 2 kHz, lags of a quarter of a millisecond either way are a whole cycle apart."""
    time = torch.arange(48000) / 48000
    gates = torch.stack([time < 0.5, time >= 0.5])
    sounds = gates * (torch.sin(2 * torch.pi * 2000 * time) + 0.3 * torch.randn(48000))
    shades = torch.tensor([[1, 0.3], [0.3, 1]])[..., None]
    references = torch.stack([at_lag(sound, lag, 48000) for sound, lag in zip(sounds, (0.25, -0.25), strict=True)])
    references = references * shades
    models = [sepnet.create("binaural", sources=2, level_difference=wanted) for wanted in (True, False)]
    both, lag_alone = (si_sdr(model(references.sum(0)[None]).sources[0], references).mean() for model in models)
    assert both > lag_alone + 1


def test_real_talkers_around_a_head(real_data):
    assert gain(sepnet.create("binaural"), TwoMicrophones(real_data, tuning=True).at_a_head(2, 3))["mean"] > 22
