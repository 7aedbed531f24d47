import json

import pytest
import torch

import sepnet
from sepnet.data.audio import read_audio, write_audio
from sepnet.metrics import si_sdr, snr
from sepnet.models.coherence.factor_pca import FactorPCA
from sepnet.models.coherence.source_counting import SourceCounter
from sepnet.models.oscillator import PhaseBinder
from testbed.bench import gain
from testbed.strangers import Strangers


def clusters(count):
    """Embeddings of the usual size around orthogonal directions, their owners, and the directions."""
    directions, owners = torch.linalg.qr(torch.randn(8, 8)).Q[:count], torch.randint(count, (1024,))
    return 6.5 * (directions[owners] + 0.08 * torch.randn(1024, 8))[None], owners, directions


@pytest.mark.parametrize("count", [1, 2])
def test_the_groups_that_fire_in_step_are_the_true_ones(count):
    embeddings, owners, directions = clusters(count)
    attractors, found, members = PhaseBinder()(embeddings)
    assert found == count and (attractors[0, :count] @ directions.T).amax(0).min() > 0.99
    assert all(len(owners[group > 0].unique()) == 1 for group in members[0, :count])


def test_nothing_but_the_oscillators_groups_or_counts(two_voices, monkeypatch):
    for kind, name in (FactorPCA, "forward"), (FactorPCA, "start"), (SourceCounter, "forward"):
        monkeypatch.setattr(kind, name, None)
    model = sepnet.create("oscillator_learned", streams="auto")
    assert si_sdr(sepnet.separate(model, two_voices.audio, 16000), two_voices.references).min() > 6
    assert snr(sepnet.separate(model, two_voices.references[0], 16000), two_voices.references[:1]) > 60


def test_it_has_the_defaults_weights_and_passes_gradients_to_them(two_voices, tmp_path):
    model = sepnet.create("oscillator_learned", seed=1).requires_grad_()
    torch.testing.assert_close(model.state_dict(), sepnet.create("coherence").state_dict())
    si_sdr(model.estimate(two_voices.audio[None])[0], two_voices.references).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.channels.network.parameters())
    sepnet.save(model, tmp_path / "model.ckpt")
    assert torch.equal(sepnet.load(tmp_path / "model.ckpt").binder.layer.phases, model.binder.layer.phases)


def test_the_raster_shows_the_streams_falling_into_step(two_voices):
    spikes = sepnet.create("oscillator_learned").views(two_voices.audio)["spikes falling into step"].values
    shades = spikes.amax(1)
    assert (shades.diff() <= 0).all()
    first, second = ((spikes[shades == shade] > 0).float().mean(0) for shade in shades.unique().flip(0)[:2])
    assert max(first[:8].max(), second[:8].max()) < 0.9
    assert (first - second)[-40:].max() > 0.9 and (second - first)[-40:].max() > 0.9


def test_a_voice_comes_first_with_turns_and_spikes_in_the_report(cli, two_voices, tmp_path):
    write_audio(tmp_path / "a.wav", two_voices.audio, 16000)
    write_audio(tmp_path / "high.wav", two_voices.references[1], 16000)
    cli("separate", tmp_path / "a.wav", "-o", tmp_path, "model=oscillator_learned", "--voice", tmp_path / "high.wav")
    assert si_sdr(read_audio(tmp_path / "a" / "source_1.wav")[0], two_voices.references[1]) > 6
    assert {turn["talker"] for turn in json.loads((tmp_path / "a" / "result.json").read_text())["turns"]} == {
        "source_1",
        "source_2",
    }
    assert "a/insides.png" in (tmp_path / "report.html").read_text()


def test_real_talkers_need_both_the_links_and_the_controller(real_data):
    mixtures = Strangers(real_data, tuning=True, limit=12).unknown_pair()
    changes = {}, {"coupling": 0.0}, {"inhibition": 0.0}
    whole, *ablated = (gain(sepnet.create("oscillator_learned", **change), mixtures)["mean"] for change in changes)
    assert whole > gain(sepnet.create("coherence"), mixtures)["mean"] - 0.5 and max(ablated) < whole / 2
